import { element } from "./dom.js";
import { exact } from "./format.js";

/** @import { Varz } from "./api.js" */
/** @import { Content } from "./dom.js" */

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row, varz: Varz) => Content} cell
 * @property {string} [style]
 * @property {string} [sort] The `sort` query parameter that a click on the column title selects.
 */

/** @typedef {{sort: string, search: string}} View The user's sort order and search text. */

/**
 * @template Row
 * @typedef {object} TableSpec
 * @property {string} id
 * @property {string} title
 * @property {Column<Row>[]} columns
 * @property {(view: View) => Promise<{rows: Row[], total: number}>} load
 * @property {string} [empty] The text shown when there are no rows.
 * @property {(varz: Varz) => boolean} [when] Hides the table while false.
 * @property {string} [sort] The initial sort order.
 * @property {string} [search] The placeholder of the search box. Omit for no search box.
 * @property {boolean} [wide]
 */

/**
 * A card that lists the rows of one of the server's pages.
 * @template Row
 */
export class Table {
  #spec;
  #view;
  #titles;
  #note = element("span", "note");
  #body = element("tbody", "");
  #table;
  #message = element("p", "empty");
  /** @type {Varz | undefined} */
  #varz;
  #latestLoad = 0;

  /** @param {TableSpec<Row>} spec */
  constructor(spec) {
    this.#spec = spec;
    this.#view = { sort: spec.sort ?? "", search: "" };
    this.#titles = spec.columns.map((column) => this.#title(column));
    const titles = element("thead", "", element("tr", "", ...this.#titles));
    this.#table = element("table", "", titles, this.#body);
    const head = element("div", "head", element("h2", "", spec.title), this.#note);
    if (spec.search) head.append(this.#searchBox(spec.search));
    const rows = element("div", "scroll", this.#table, this.#message);
    this.node = element("article", spec.wide ? "card wide" : "card", head, rows);
    this.node.id = spec.id;
    this.node.hidden = Boolean(spec.when);
  }

  /** @param {Varz} varz */
  async update(varz) {
    this.#varz = varz;
    this.node.hidden = this.#spec.when?.(varz) === false;
    if (this.node.hidden) return;
    const load = ++this.#latestLoad;
    const page = await this.#spec.load(this.#view).catch((/** @type {Error} */ error) => error);
    if (load !== this.#latestLoad) return;
    const { rows, total } = page instanceof Error ? { rows: [], total: 0 } : page;
    this.#body.replaceChildren(...rows.map((row) => this.#row(row, varz)));
    this.#note.textContent = total > rows.length ? `${rows.length} of ${exact(total)}` : "";
    this.#message.textContent = page instanceof Error ? page.message : (this.#spec.empty ?? "None");
    this.#table.hidden = rows.length === 0;
    this.#message.hidden = rows.length > 0;
    this.#spec.columns.forEach(({ sort }, index) => {
      const direction = sort === "cid" ? "ascending" : "descending";
      this.#titles[index].ariaSort = sort === this.#view.sort ? direction : null;
    });
  }

  /** @param {Partial<View>} change */
  #changeView(change) {
    this.#view = { ...this.#view, ...change };
    if (this.#varz) void this.update(this.#varz);
  }

  /** @param {Column<Row>} column */
  #title({ title, style = "", sort }) {
    if (!sort) return element("th", style, title);
    const button = element("button", "", title);
    button.addEventListener("click", () => this.#changeView({ sort }));
    return element("th", style, button);
  }

  /** @param {string} hint */
  #searchBox(hint) {
    const input = element("input", "");
    input.type = "search";
    input.placeholder = input.ariaLabel = hint;
    input.addEventListener("input", () => this.#changeView({ search: input.value.trim() }));
    return input;
  }

  /**
   * @param {Row} row
   * @param {Varz} varz
   */
  #row(row, varz) {
    const cells = this.#spec.columns.map(({ cell, style = "" }) => {
      const node = element("td", style, cell(row, varz));
      // CSS truncates a long value, so show the full value as a tooltip.
      node.title = node.textContent ?? "";
      return node;
    });
    return element("tr", "", ...cells);
  }
}
