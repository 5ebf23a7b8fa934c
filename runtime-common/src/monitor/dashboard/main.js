import { get } from "./api.js";
import { byId } from "./dom.js";
import { charts, tables, tiles } from "./panels.js";

/** @import { Varz } from "./api.js" */

const INTERVAL = 1000;
/** Tables cost the server more than counters do, so they are fetched only every nth refresh. */
const TABLES_EVERY = 2;

let paused = false;
/** @type {Varz | undefined} */
let previous;

/**
 * @param {string} text
 * @param {string} tone
 */
function setStatus(text, tone) {
  const status = byId("status");
  if (status.textContent !== text) status.textContent = text;
  status.className = tone;
  document.body.classList.toggle("unreachable", tone === "red");
}

/** @param {Varz} varz */
function updateHeader(varz) {
  document.title = `${varz.server_name} · natsd`;
  byId("server-name").textContent = varz.server_name;
  byId("server-facts").textContent = [
    `${varz.host}:${varz.port}`,
    `up ${varz.uptime}`,
    `version ${varz.natsd_version}`,
    `compatible with nats-server ${varz.version}`,
  ].join(" · ");
}

/** @param {boolean} withTables */
async function refresh(withTables) {
  /** @type {Varz} */
  const varz = await get("varz");
  if (paused) return;
  const before = previous?.server_id === varz.server_id ? previous : undefined;
  previous = varz;
  setStatus("Live", "green");
  updateHeader(varz);
  for (const tile of tiles) tile.update(varz);
  for (const chart of charts) chart.update(varz, before);
  if (withTables) await Promise.all(tables.map((table) => table.update(varz)));
}

byId("tiles").append(...tiles.map(({ node }) => node));
byId("charts").append(...charts.map(({ node }) => node));
byId("tables").append(...tables.map(({ node }) => node));
byId("pause").addEventListener("click", () => {
  paused = !paused;
  byId("pause").ariaPressed = String(paused);
  byId("pause").textContent = paused ? "Resume" : "Pause";
  if (paused) setStatus("Paused", "amber");
});

for (let round = 0; ; round++) {
  const next = new Promise((resolve) => setTimeout(resolve, INTERVAL));
  if (!paused) {
    const withTables = round % TABLES_EVERY === 0 && !document.hidden;
    await refresh(withTables).catch(() => setStatus("Unreachable", "red"));
  }
  await next;
}
