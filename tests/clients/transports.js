// Connects the official Node client to URL in the given way.
//
// Usage: transports.js URL WAY, in a folder with ca.pem, client.pem and client.key.

import { connect } from "@nats-io/transport-node";
import { checkEcho } from "./echo.js";

const [url, way] = process.argv.slice(2);
const identity = way === "TlsVerify" ? { certFile: "client.pem", keyFile: "client.key" } : {};
const tls = { caFile: "ca.pem", handshakeFirst: way === "TlsFirst", ...identity };
const servers = url.replace("127.0.0.1", "localhost");

await checkEcho(await connect({ servers, reconnect: false, tls: way === "Tcp" ? null : tls }));
console.log("ok");
