// Checks the dashboard's table of gateways in Chromium.
// Arguments: the dashboard's URL, and the name of the one other cluster.

import assert from "node:assert/strict";
import { launch } from "./browser.js";

const [url, cluster] = process.argv.slice(2);

const browser = await launch();
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(60_000);
  await page.goto(url);
  for (const direction of ["outbound", "inbound"]) {
    await page.locator("#gateways tbody tr", { hasText: `${cluster}${direction}127.0.0.1:` }).waitFor();
  }
  assert.equal(await page.locator("main img").count(), 0);
} finally {
  await browser.close();
}
