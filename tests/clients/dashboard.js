// Watches the dashboard in Chromium while clients make traffic.
// Arguments: the dashboard's URL, and the client port of the same server on 127.0.0.1.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { launch } from "./browser.js";

const [url, port] = process.argv.slice(2);
const SCRIPT = "<script>window.injected = true</script>";
const IMAGE = '<img/src=x/onerror="window.injected=true">';

/**
 * A raw client that discards what it is sent.
 * @param {string} name
 * @param {string[]} subscriptions
 */
async function client(name, subscriptions = []) {
  const socket = connect(Number(port), "127.0.0.1").on("error", () => {});
  await once(socket, "data");
  const hello = { verbose: false, name, lang: "node", version: process.versions.node };
  const subs = subscriptions.map((subject, sid) => `SUB ${subject} ${sid}\r\n`);
  socket.write(`CONNECT ${JSON.stringify(hello)}\r\n${subs.join("")}PING\r\n`);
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
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("request", (request) => {
    if (new URL(request.url()).host !== new URL(url).host) faults.push(request.url());
  });
  /**
   * @param {string} selector
   * @param {string | RegExp} hasText
   */
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

  const [orders, sensors] = [await client("checkout"), await client("sensor-gateway")];
  await client("billing-1", ["orders.* billing"]);
  await client("billing-2", ["orders.* billing"]);
  await client("audit-log", ["orders.>", "sensors.>"]);
  await client(SCRIPT, [IMAGE]);
  await page.goto(url);
  await shows("#status", "Live");
  await shows("#behind", "Every subscriber is keeping up");
  setInterval(() => {
    const swell = 1.4 + Math.sin(Date.now() / 4000) + 0.3 * Math.sin(Date.now() / 1300);
    orders.write(messages("orders.created", 160, Math.round(250 * swell)));
    sensors.write(messages("sensors.hall.temp", 40, 200));
  }, 50);

  await shows("#connections td", SCRIPT);
  await shows("#subscriptions td", IMAGE);
  await shows(".chart .legend", /^In \d[\d.]*k$/);
  await page.locator(".chart .curve").first().waitFor({ state: "attached" });

  (await client("nightly-report")).end();
  (await client("legacy-import")).write("HELLO\r\n");
  (await client("thumbnailer", ["uploads"])).pause();
  // More than the sockets hold and less than the limit, so it stays behind until the page shows it.
  orders.write(messages("uploads", 1 << 16, 90));
  await shows("#behind td", "thumbnailer");
  const uploads = setInterval(() => orders.write(messages("uploads", 1 << 16, 4)), 200);
  await shows("#closed .badge", "Slow Consumer (Pending Bytes)");
  clearInterval(uploads);
  await shows("#closed .badge", "Protocol Violation");
  await shows("#tiles .tile", /^Slow consumers1/);

  await page.getByRole("button", { name: "Msgs out" }).click();
  await shows("#connections tbody tr:first-child", "audit-log");
  if (process.env.SCREENSHOT) {
    (await client("mobile-sync", ["sensors.>"])).pause();
    await shows("#behind td", /^[34](\.\d+)? MiB/);
    await page.mouse.move(0, 0);
    await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });
  }

  await page.getByRole("searchbox").fill("orders.paid");
  await page.locator("#subscriptions td", { hasText: IMAGE }).waitFor({ state: "detached" });
  assert.equal(await page.locator("#subscriptions tbody tr").count(), 3);
  assert.equal(await page.evaluate(() => "injected" in window), false);
  assert.equal(await page.locator("main script, main img").count(), 0);
  assert.deepEqual(faults, []);

  await page.context().setOffline(true);
  await shows("#status", "Unreachable");
  await page.context().setOffline(false);
  await shows("#status", "Live");
} finally {
  await browser.close();
}
// The clients are still connected.
process.exit(0);
