/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 */
function scaled(value, step, units) {
  let power = 0;
  for (; value >= 999.5 && power < units.length - 1; power++) value /= step;
  return `${Number(value.toFixed(value < 10 ? 2 : value < 100 ? 1 : 0))}${units[power]}`;
}

/** @param {number} value */
export const count = (value) => scaled(value, 1000, ["", "k", "M", "G", "T"]);

/** @param {number} value */
export const exact = (value) => value.toLocaleString("en");

/** @param {number} value */
export const bytes = (value) => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);

/**
 * Truncates a duration from the server, such as `1.234567ms`, to one decimal.
 * @param {string} text
 */
export const duration = (text = "") => text.replace(/(\.\d)\d+/, "$1");

/** @param {number} milliseconds */
export function ago(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  if (seconds < 120) return `${seconds}s ago`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m ago`;
  return `${Math.floor(seconds / 3600)}h ago`;
}
