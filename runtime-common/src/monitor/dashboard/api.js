/**
 * The fields of `/varz` that the page reads.
 * @typedef {object} Varz
 * @property {string} server_id
 * @property {string} server_name
 * @property {string} version
 * @property {string} natsd_version
 * @property {string} host
 * @property {number} port
 * @property {string} now
 * @property {string} uptime
 * @property {number} mem
 * @property {number} cpu
 * @property {number} cores
 * @property {number} connections
 * @property {number} total_connections
 * @property {number} subscriptions
 * @property {number} in_msgs
 * @property {number} out_msgs
 * @property {number} in_bytes
 * @property {number} out_bytes
 * @property {number} slow_consumers
 * @property {number} stalled_clients
 * @property {number} max_pending
 * @property {number} routes
 * @property {number} leafnodes
 * @property {{name?: string}} gateway
 * @property {{stats?: {memory: number, storage: number}}} jetstream
 */

/**
 * Fetches one of the server's JSON pages.
 * @template Page
 * @param {string} path
 * @param {Record<string, string>} parameters
 * @returns {Promise<Page>}
 */
export async function get(path, parameters = {}) {
  const url = new URL(`${path}?${new URLSearchParams(parameters)}`, document.baseURI);
  // fetch rejects a URL that contains credentials. The browser sends its cached ones anyway.
  url.username = url.password = "";
  const response = await fetch(url, { signal: AbortSignal.timeout(10_000) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
