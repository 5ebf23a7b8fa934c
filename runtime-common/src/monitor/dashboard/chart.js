import { element, svgElement } from "./dom.js";

/** @import { Varz } from "./api.js" */

/**
 * @typedef {object} ChartSpec
 * @property {string} title
 * @property {(value: number) => string} format
 * @property {number} [base] The factor between units, for rounding the y axis: 1000 or 1024.
 * @property {{label: string, tone: string, value: (now: Varz, before: Varz) => number}[]} series
 */

/** The time axis in ms. Starts short, so that the first samples are visible, and then grows. */
const SPAN = { min: 20_000, max: 300_000 };
const MARGIN = { left: 62, right: 16, top: 8, bottom: 26 };
const GRID_LINES = 4;

/**
 * The top of the y axis: at least `peak`, and such that every grid line is at a round number.
 * @param {number} peak
 * @param {number} base
 */
function axisMax(peak, base) {
  const step = Math.max(peak / GRID_LINES, 1);
  const unit = base ** Math.floor(Math.log(step) / Math.log(base));
  const decade = unit * 10 ** Math.floor(Math.log10(step / unit));
  return GRID_LINES * decade * ([1, 2, 3, 5].find((factor) => factor * decade >= step) ?? 10);
}

/** A card that graphs a few series over time. Hovering shows the values at that time. */
export class Chart {
  /** @type {{time: number, values: number[]}[]} */
  #samples = [];
  /** @type {number | undefined} */
  #pointer;
  #spec;
  #readouts;
  #svg;

  /** @param {ChartSpec} spec */
  constructor(spec) {
    this.#spec = spec;
    this.#svg = svgElement("svg", { role: "img", "aria-label": spec.title });
    this.#readouts = spec.series.map(() => element("b", "", "–"));
    const legends = spec.series.map(({ label, tone }, index) =>
      element("span", `legend ${tone}`, `${label} `, this.#readouts[index]),
    );
    const head = element("div", "head", element("h2", "", spec.title), ...legends);
    this.node = element("article", "card chart", head, this.#svg);
    this.#svg.addEventListener("pointermove", (event) => this.#setPointer(event.offsetX));
    this.#svg.addEventListener("pointerleave", () => this.#setPointer(undefined));
    new ResizeObserver(() => this.#draw()).observe(this.node);
  }

  /**
   * @param {Varz} now
   * @param {Varz | undefined} before Undefined on the first update and after a server restart.
   */
  update(now, before) {
    const time = Date.parse(now.now);
    this.#samples = this.#samples.filter((sample) => before && time - sample.time <= SPAN.max);
    if (before) {
      this.#samples.push({ time, values: this.#spec.series.map(({ value }) => value(now, before)) });
    }
    this.#draw();
  }

  /** @param {number | undefined} x */
  #setPointer(x) {
    this.#pointer = x;
    this.#draw();
  }

  #draw() {
    const { format, series, base = 1000 } = this.#spec;
    const samples = this.#samples;
    const [left, right] = [MARGIN.left, this.#svg.clientWidth - MARGIN.right];
    const [top, bottom] = [MARGIN.top, this.#svg.clientHeight - MARGIN.bottom];
    const end = samples.at(-1)?.time ?? 0;
    const span = Math.max(SPAN.min, end - (samples.at(0)?.time ?? 0));
    const yMax = axisMax(Math.max(0, ...samples.flatMap(({ values }) => values)), base);
    const x = (/** @type {number} */ time) => right - ((end - time) / span) * (right - left);
    const y = (/** @type {number} */ value) => bottom - (value / yMax) * (bottom - top);

    const shapes = [
      svgElement("text", { x: left, y: bottom + 16 }, `${Math.round(span / 1000)}s ago`),
      svgElement("text", { x: right, y: bottom + 16, "text-anchor": "end" }, "now"),
    ];
    for (let line = 0; line <= GRID_LINES; line++) {
      const value = (yMax * line) / GRID_LINES;
      shapes.push(
        svgElement("path", { class: "grid", d: `M${left},${Math.round(y(value)) + 0.5}H${right}` }),
        svgElement("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, format(value)),
      );
    }
    if (samples.length > 1) {
      series.forEach(({ tone }, index) => {
        const d = `M${samples.map(({ time, values }) => `${x(time)},${y(values[index])}`).join("L")}`;
        shapes.push(
          svgElement("path", { class: `area ${tone}`, d: `${d}V${bottom}H${x(samples[0].time)}Z` }),
          svgElement("path", { class: `curve ${tone}`, d }),
        );
      });
    }
    const hovered = samples.find(({ time }) => x(time) >= (this.#pointer ?? Infinity));
    if (hovered) {
      shapes.push(svgElement("path", { class: "cursor", d: `M${x(hovered.time)},${top}V${bottom}` }));
    }
    this.#svg.replaceChildren(...shapes);

    const shown = hovered ?? samples.at(-1);
    this.#readouts.forEach((readout, index) => {
      readout.textContent = shown ? format(shown.values[index]) : "–";
    });
  }
}
