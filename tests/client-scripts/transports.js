// Connects the official Node client to URL over TRANSPORT, and runs the echo check.
//
// Usage: transports.js URL TRANSPORT, in a folder with ca.pem, client.pem and client.key.

import { connect } from "@nats-io/transport-node";
import { checkEcho } from "./echo.js";

const [url, transport] = process.argv.slice(2);
const identity = transport === "TlsVerify" ? { certFile: "client.pem", keyFile: "client.key" } : {};
const tls = { caFile: "ca.pem", handshakeFirst: transport === "TlsFirst", ...identity };
const servers = url.replace("127.0.0.1", "localhost");

await checkEcho(
  await connect({ servers, reconnect: false, tls: transport === "Tcp" ? null : tls }),
);
console.log("ok");
