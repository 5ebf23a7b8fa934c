// Connects the official JavaScript client in Chromium to a server that has compression on, and
// allows only the origin http://localhost.
//
// Usage: websocket-browser.js URL

import assert from "node:assert/strict";
import { build } from "esbuild";
import { launch } from "./browser.js";

const url = process.argv[2];
const bundle = await build({
  entryPoints: [`${import.meta.dirname}/websocket-page.js`],
  bundle: true,
  globalName: "page",
  write: false,
});

/**
 * Runs the check in a page at `origin`. The page request is intercepted, so it needs no server.
 * @param {import("playwright-core").Browser} browser
 * @param {string} origin
 */
async function checkFrom(browser, origin) {
  const page = await browser.newPage({
    ignoreHTTPSErrors: true,
    permissions: ["local-network-access"],
  });
  page.setDefaultTimeout(60_000);
  await page.route("**/*", (route) => route.fulfill({ contentType: "text/html", body: "" }));
  await page.goto(origin);
  await page.addScriptTag({ content: bundle.outputFiles[0].text });
  return page.evaluate(`page.check(${JSON.stringify(url)})`);
}

const browser = await launch();
try {
  assert.match(await checkFrom(browser, "http://localhost"), /permessage-deflate/);
  await assert.rejects(checkFrom(browser, "http://other.localhost"), /refused/);
} finally {
  await browser.close();
}
console.log("ok");
