// Checks the dashboard in Chromium while clients generate traffic.
// Arguments: the dashboard's URL, and the client port of the same server on 127.0.0.1.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { launch } from "./browser.js";

const [url, port] = process.argv.slice(2);
const SCRIPT = "<script>window.injected = true</script>";
const IMAGE = '<img/src=x/onerror="window.injected=true">';

/**
 * A raw client that replies to PINGs and discards all other input.
 * @param {string} name
 * @param {string[]} subscriptions
 */
async function client(name, subscriptions = []) {
  const socket = connect(Number(port), "127.0.0.1").on("error", () => {});
  await once(socket, "data");
  const connectOptions = { verbose: false, name, lang: "node", version: process.versions.node };
  const subs = subscriptions.map((subject, sid) => `SUB ${subject} ${sid}\r\n`);
  socket.write(`CONNECT ${JSON.stringify(connectOptions)}\r\n${subs.join("")}PING\r\n`);
  await once(socket, "data");
  return socket.on("data", (/** @type {Buffer} */ data) => {
    if (data.subarray(0, 6).toString() === "PING\r\n") socket.write("PONG\r\n");
  });
}

/**
 * @param {string} subject
 * @param {number} size
 * @param {number} count
 */
const messages = (subject, size, count) =>
  `PUB ${subject} ${size}\r\n${"x".repeat(size)}\r\n`.repeat(count);

const browser = await launch();
try {
  const page = await browser.newPage({ viewport: { width: 1400, height: 900 }, colorScheme: "dark" });
  page.setDefaultTimeout(60_000);
  /** @type {string[]} */
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  page.on("request", (request) => {
    if (new URL(request.url()).host !== new URL(url).host) errors.push(request.url());
  });
  /**
   * @param {string} selector
   * @param {string | RegExp} hasText
   */
  const waitForText = (selector, hasText) =>
    page.locator(selector, { hasText }).first().waitFor();

  const [orders, sensors] = [await client("checkout"), await client("sensor-gateway")];
  await client("billing-1", ["orders.* billing"]);
  await client("billing-2", ["orders.* billing"]);
  await client("audit-log", ["orders.>", "sensors.>"]);
  await client(SCRIPT, [IMAGE]);
  await page.goto(url);
  await waitForText("#status", "Live");
  await waitForText("#behind", "Every subscriber is keeping up");
  setInterval(() => {
    const rateFactor = 1.4 + Math.sin(Date.now() / 4000) + 0.3 * Math.sin(Date.now() / 1300);
    orders.write(messages("orders.created", 160, Math.round(250 * rateFactor)));
    sensors.write(messages("sensors.hall.temp", 40, 200));
  }, 50);

  await waitForText("#connections td", SCRIPT);
  await waitForText("#subscriptions td", IMAGE);
  await waitForText(".chart .legend", /^In \d[\d.]*k$/);
  await page.locator(".chart .curve").first().waitFor({ state: "attached" });

  (await client("nightly-report")).end();
  (await client("legacy-import")).write("HELLO\r\n");
  (await client("thumbnailer", ["uploads"])).pause();
  // More than the socket buffers hold and less than `max_pending`, so the paused subscriber keeps
  // its backlog until the page shows it.
  orders.write(messages("uploads", 1 << 16, 90));
  await waitForText("#behind td", "thumbnailer");
  const uploads = setInterval(() => orders.write(messages("uploads", 1 << 16, 4)), 200);
  await waitForText("#closed .badge", "Slow Consumer (Pending Bytes)");
  clearInterval(uploads);
  await waitForText("#closed .badge", "Protocol Violation");
  await waitForText("#tiles .tile", /^Slow consumers1/);

  await page.getByRole("button", { name: "Msgs out" }).click();
  await waitForText("#connections tbody tr:first-child", "audit-log");
  if (process.env.SCREENSHOT) {
    (await client("mobile-sync", ["sensors.>"])).pause();
    await waitForText("#behind td", /^[34](\.\d+)? MiB/);
    await page.mouse.move(0, 0);
    await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });
  }

  await page.getByRole("searchbox").fill("orders.paid");
  await page.locator("#subscriptions td", { hasText: IMAGE }).waitFor({ state: "detached" });
  assert.equal(await page.locator("#subscriptions tbody tr").count(), 3);
  assert.equal(await page.evaluate(() => "injected" in window), false);
  assert.equal(await page.locator("main script, main img").count(), 0);
  assert.deepEqual(errors, []);

  await page.context().setOffline(true);
  await waitForText("#status", "Unreachable");
  await page.context().setOffline(false);
  await waitForText("#status", "Live");
} finally {
  await browser.close();
}
// Exit explicitly, because the clients' open sockets would keep Node running.
process.exit(0);
