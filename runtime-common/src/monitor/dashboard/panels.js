// The dashboard's tiles, charts and tables. To add one, add an entry here.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { element } from "./dom.js";
import { ago, bytes, count, duration, exact } from "./format.js";
import { Table } from "./table.js";

/** @import { Varz } from "./api.js" */
/** @import { Column } from "./table.js" */

/**
 * @typedef {{ip: string, port: number, rtt?: string, subscriptions: number, in_msgs: number,
 *   out_msgs: number, in_bytes: number, out_bytes: number}} Connection
 * @typedef {Connection & {cid: number, name?: string, lang?: string, version?: string, account?: string,
 *   uptime: string, idle: string, pending_bytes: number, stop?: string, reason?: string}} Client
 * @typedef {{connection: Connection & {pending_bytes: number}}} Gateway
 * @typedef {{subject: string, qgroup?: string, account?: string, cid: number, msgs: number}} Subscription
 * @typedef {{acc: string, name: string, conns: number, num_subscriptions: number,
 *   sent: {msgs: number}, received: {msgs: number}}} Account
 * @typedef {{name: string, stream_name: string, num_pending: number, num_ack_pending: number,
 *   num_redelivered: number}} Consumer
 * @typedef {{name: string, consumer_detail?: Consumer[],
 *   state: {messages: number, bytes: number, last_seq: number, consumer_count: number}}} Stream
 */

const ROWS = "100";

/**
 * @param {string} title
 * @param {(varz: Varz) => {value: string, note: string, tone?: string} | undefined} read
 */
function tile(title, read) {
  const node = element("article", "card tile");
  const update = (/** @type {Varz} */ varz) => {
    const figure = read(varz);
    node.hidden = !figure;
    if (!figure) return;
    const value = element("strong", figure.tone ?? "", figure.value);
    node.replaceChildren(element("h2", "", title), value, element("p", "note", figure.note));
  };
  return { node, update };
}

export const tiles = [
  tile("Connections", (varz) => ({
    value: exact(varz.connections),
    note: `${exact(varz.total_connections)} since the start`,
  })),
  tile("Subscriptions", (varz) => ({ value: exact(varz.subscriptions), note: "in all accounts" })),
  tile("Messages in", (varz) => ({ value: count(varz.in_msgs), note: bytes(varz.in_bytes) })),
  tile("Messages out", (varz) => ({ value: count(varz.out_msgs), note: bytes(varz.out_bytes) })),
  tile("Slow consumers", (varz) => ({
    value: exact(varz.slow_consumers),
    note: `${exact(varz.stalled_clients)} publisher pauses`,
    tone: varz.slow_consumers > 0 ? "red" : "",
  })),
  tile("Memory", (varz) => ({ value: bytes(varz.mem), note: "resident" })),
  tile("CPU", (varz) => ({ value: `${count(varz.cpu)}%`, note: `of ${varz.cores * 100}%` })),
  tile("JetStream", ({ jetstream: { stats } }) =>
    stats && { value: bytes(stats.storage), note: `and ${bytes(stats.memory)} in memory` }),
];

/** @param {"in_msgs" | "out_msgs" | "in_bytes" | "out_bytes" | "total_connections"} counter */
function rate(counter) {
  return (/** @type {Varz} */ now, /** @type {Varz} */ before) => {
    const milliseconds = Math.max(1, Date.parse(now.now) - Date.parse(before.now));
    return ((now[counter] - before[counter]) * 1000) / milliseconds;
  };
}

export const charts = [
  new Chart({
    title: "Messages per second",
    format: count,
    series: [
      { label: "In", tone: "blue", value: rate("in_msgs") },
      { label: "Out", tone: "green", value: rate("out_msgs") },
    ],
  }),
  new Chart({
    title: "Bytes per second",
    format: bytes,
    base: 1024,
    series: [
      { label: "In", tone: "blue", value: rate("in_bytes") },
      { label: "Out", tone: "green", value: rate("out_bytes") },
    ],
  }),
  new Chart({
    title: "Connections",
    format: count,
    series: [
      { label: "Open", tone: "blue", value: (now) => now.connections },
      { label: "New per second", tone: "amber", value: rate("total_connections") },
    ],
  }),
];

/** @type {Column<Connection>} */
const address = {
  title: "Address",
  style: "code dim",
  cell: ({ ip, port }) => (ip.includes(":") ? `[${ip}]:${port}` : ip ? `${ip}:${port}` : "local"),
};

/** @type {Column<Connection>[]} */
const traffic = [
  { title: "Subs", sort: "subs", cell: (conn) => exact(conn.subscriptions) },
  { title: "Msgs in", sort: "msgs_from", cell: (conn) => count(conn.in_msgs) },
  { title: "Msgs out", sort: "msgs_to", cell: (conn) => count(conn.out_msgs) },
  { title: "Bytes in", sort: "bytes_from", cell: (conn) => bytes(conn.in_bytes) },
  { title: "Bytes out", sort: "bytes_to", cell: (conn) => bytes(conn.out_bytes) },
  { title: "RTT", sort: "rtt", cell: (conn) => duration(conn.rtt) },
];

/** @type {Column<Client>[]} */
const identity = [
  { title: "CID", style: "dim", cell: (client) => String(client.cid) },
  { title: "Name", cell: (client) => client.name ?? "–" },
];

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @returns {Column<Row>[]}
 */
const numbers = (columns) => columns.map((column) => ({ ...column, style: "number" }));

/** @param {Record<string, string>} parameters */
async function clients(parameters) {
  /** @type {{connections: Client[], total: number}} */
  const page = await get("connz", { limit: ROWS, ...parameters });
  return { rows: page.connections, total: page.total };
}

/** @param {number} fraction */
function meter(fraction) {
  const bar = element("i", fraction > 0.75 ? "red" : fraction > 0.25 ? "amber" : "green");
  bar.style.width = `${Math.min(fraction, 1) * 100}%`;
  return element("span", "meter", bar);
}

function reasonBadge(reason = "") {
  const isNormal = reason === "Client Closed" || reason === "Server Shutdown";
  const tone = isNormal ? "muted" : reason.startsWith("Slow Consumer") ? "red" : "amber";
  return element("span", `badge ${tone}`, reason);
}

/**
 * A table of route or leaf node connections, hidden while there are none.
 * @param {string} title
 * @param {"routes" | "leafnodes"} counter
 * @param {string} path
 * @param {string} list
 * @returns {Table<Connection & {name?: string, remote_name?: string}>}
 */
function serverTable(title, counter, path, list) {
  return new Table({
    id: counter,
    title,
    wide: true,
    when: (varz) => varz[counter] > 0,
    async load() {
      /** @type {Record<string, (Connection & {name?: string, remote_name?: string})[]>} */
      const page = await get(path);
      return { rows: page[list], total: page[list].length };
    },
    columns: [
      { title: "Server", cell: (conn) => conn.remote_name ?? conn.name ?? "" },
      address,
      ...numbers(traffic).map((column) => ({ ...column, sort: undefined })),
    ],
  });
}

/** The gateway connections in both directions, sorted by the remote cluster. */
async function gateways() {
  /** @type {{outbound_gateways: Record<string, Gateway>, inbound_gateways: Record<string, Gateway[]>}} */
  const page = await get("gatewayz");
  const all = [
    ...Object.entries(page.outbound_gateways).map(([cluster, link]) =>
      ({ ...link.connection, cluster, direction: "outbound" })),
    ...Object.entries(page.inbound_gateways).flatMap(([cluster, links]) =>
      links.map((link) => ({ ...link.connection, cluster, direction: "inbound" }))),
  ].sort((one, other) => one.cluster.localeCompare(other.cluster));
  return { rows: all.slice(0, Number(ROWS)), total: all.length };
}

/**
 * The streams of all accounts.
 * @param {"streams" | "consumers"} detail
 */
async function streams(detail) {
  /** @type {{account_details?: {name: string, stream_detail?: Stream[]}[]}} */
  const { account_details: accounts = [] } = await get("jsz", { [detail]: "true" });
  return accounts.flatMap(({ name, stream_detail: details = [] }) =>
    details.map((stream) => ({ ...stream, account: name })));
}

/**
 * The rows with the highest `measure`.
 * @template Row
 * @param {Row[]} all
 * @param {(row: Row) => number} measure
 */
function top(all, measure) {
  const rows = all.sort((one, other) => measure(other) - measure(one)).slice(0, Number(ROWS));
  return { rows, total: all.length };
}

export const tables = [
  new Table({
    id: "connections",
    title: "Connections",
    wide: true,
    empty: "No client is connected.",
    sort: "cid",
    load: ({ sort }) => clients({ sort, auth: "true" }),
    columns: [
      { ...identity[0], sort: "cid" },
      identity[1],
      { title: "Account", style: "dim", cell: (client) => client.account ?? "$G" },
      address,
      { title: "Library", style: "dim", cell: ({ lang = "", version = "" }) => `${lang} ${version}` },
      ...numbers(traffic),
      { title: "Pending", style: "number", sort: "pending", cell: (c) => bytes(c.pending_bytes) },
      { title: "Idle", style: "number", sort: "idle", cell: (client) => client.idle },
      { title: "Uptime", style: "number", cell: (client) => client.uptime },
    ],
  }),
  new Table({
    id: "subscriptions",
    title: "Subscriptions",
    empty: "No subscriptions.",
    search: "Who receives a subject?",
    async load({ search }) {
      /** @type {{subscriptions_list?: Subscription[], total: number}} */
      const page = await get("subsz", { subs: "true", limit: ROWS, test: search });
      return { rows: page.subscriptions_list ?? [], total: page.total };
    },
    columns: [
      { title: "Subject", style: "code", cell: (subscription) => subscription.subject },
      { title: "Queue", style: "code dim", cell: (subscription) => subscription.qgroup ?? "" },
      { title: "Account", style: "dim", cell: (subscription) => subscription.account ?? "" },
      { title: "CID", style: "number dim", cell: (subscription) => String(subscription.cid) },
      { title: "Delivered", style: "number", cell: (subscription) => count(subscription.msgs) },
    ],
  }),
  new Table({
    id: "closed",
    title: "Recently closed",
    empty: "No connection has closed.",
    load: () => clients({ state: "closed", sort: "stop" }),
    columns: [
      ...identity,
      { title: "Reason", cell: (client) => reasonBadge(client.reason) },
      { title: "Lasted", style: "number dim", cell: (client) => client.uptime },
      {
        title: "Closed",
        style: "number dim",
        cell: ({ stop = "" }, varz) => ago(Date.parse(varz.now) - Date.parse(stop)),
      },
    ],
  }),
  new Table({
    id: "behind",
    title: "Falling behind",
    empty: "Every subscriber is keeping up.",
    async load() {
      const { rows } = await clients({ sort: "pending", limit: "10" });
      return { rows: rows.filter((client) => client.pending_bytes > 0), total: 0 };
    },
    columns: [
      ...identity,
      address,
      { title: "Pending", style: "number", cell: (client) => bytes(client.pending_bytes) },
      { title: "Of the limit", cell: (client, varz) => meter(client.pending_bytes / varz.max_pending) },
    ],
  }),
  new Table({
    id: "accounts",
    title: "Accounts",
    empty: "No account has a connection.",
    async load() {
      /** @type {{account_statz: Account[]}} */
      const { account_statz: all } = await get("accstatz");
      return { rows: all.slice(0, Number(ROWS)), total: all.length };
    },
    columns: [
      { title: "Account", cell: (account) => account.name },
      { title: "Connections", style: "number", cell: (account) => exact(account.conns) },
      { title: "Subs", style: "number", cell: (account) => exact(account.num_subscriptions) },
      { title: "Msgs in", style: "number", cell: (account) => count(account.received.msgs) },
      { title: "Msgs out", style: "number", cell: (account) => count(account.sent.msgs) },
    ],
  }),
  new Table({
    id: "streams",
    title: "Streams",
    empty: "No streams.",
    when: (varz) => Boolean(varz.jetstream.stats),
    load: async () => top(await streams("streams"), (stream) => stream.state.bytes),
    columns: [
      { title: "Stream", cell: (stream) => stream.name },
      { title: "Account", style: "dim", cell: (stream) => stream.account },
      { title: "Messages", style: "number", cell: (stream) => count(stream.state.messages) },
      { title: "Size", style: "number", cell: (stream) => bytes(stream.state.bytes) },
      { title: "Consumers", style: "number", cell: (stream) => exact(stream.state.consumer_count) },
    ],
  }),
  new Table({
    id: "consumers",
    title: "Consumer lag",
    empty: "No consumers.",
    when: (varz) => Boolean(varz.jetstream.stats),
    async load() {
      const all = (await streams("consumers")).flatMap((stream) => stream.consumer_detail ?? []);
      return top(all, (consumer) => consumer.num_pending + consumer.num_ack_pending);
    },
    columns: [
      { title: "Consumer", cell: (consumer) => consumer.name },
      { title: "Stream", style: "dim", cell: (consumer) => consumer.stream_name },
      { title: "Not sent", style: "number", cell: (consumer) => count(consumer.num_pending) },
      { title: "Not acked", style: "number", cell: (consumer) => count(consumer.num_ack_pending) },
      { title: "Resent", style: "number", cell: (consumer) => count(consumer.num_redelivered) },
    ],
  }),
  serverTable("Routes", "routes", "routez", "routes"),
  serverTable("Leaf nodes", "leafnodes", "leafz", "leafs"),
  new Table({
    id: "gateways",
    title: "Gateways",
    wide: true,
    empty: "No other cluster is connected.",
    when: (varz) => Boolean(varz.gateway.name),
    load: gateways,
    columns: [
      { title: "Cluster", cell: (link) => link.cluster },
      { title: "Direction", style: "dim", cell: (link) => link.direction },
      address,
      ...numbers(traffic).map((column) => ({ ...column, sort: undefined })),
      { title: "Pending", style: "number", cell: (link) => bytes(link.pending_bytes) },
    ],
  }),
];
