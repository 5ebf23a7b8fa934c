// The script that websocket-browser.js bundles and runs in the page.

import { wsconnect } from "@nats-io/nats-core";
import { checkEcho } from "./echo.js";

/**
 * Runs the official client against `url`, and returns the negotiated WebSocket extensions.
 * @param {string} url
 * @returns {Promise<string>}
 */
export async function check(url) {
  const socket = new WebSocket(url);
  await new Promise((resolve, reject) => {
    socket.onopen = resolve;
    socket.onerror = () => reject(new Error("refused"));
  });
  await checkEcho(await wsconnect({ servers: url, reconnect: false }));
  return socket.extensions;
}
