// The echo check, shared by the Node and browser tests.

/**
 * Sends requests from `client` to itself, and then closes it. Throws if a reply differs.
 * @param {import("@nats-io/nats-core").NatsConnection} client
 */
export async function checkEcho(client) {
  client.subscribe("echo", { callback: (_, request) => void request.respond(request.data) });
  for (const repeats of [0, 1, 50_000]) {
    const text = "0123456789".repeat(repeats);
    const reply = await client.request("echo", text, { timeout: 60_000 });
    if (reply.string() !== text) {
      throw new Error(`a message of ${text.length} bytes was changed`);
    }
  }
  await client.drain();
}
