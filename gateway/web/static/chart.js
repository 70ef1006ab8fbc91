// A titled chart that follows its box's width and the colour scheme.
//
// It shows a spec: {title, note, axis, x, lines, unit, decimals, leastSpan, bounds, marks, empty, pick}.
// A line is {label, values, colour, sigma, dashed, dots, faint}. `sigma` draws a band, or bars on dots, of two
// standard deviations. Faint lines are the crowd behind the others, and share one entry in the legend.

import { plotData, plotOptions } from "./chart-options.js";
import { el, render } from "./dom.js";
import { decimalsFor, estimate } from "./format.js";

const CHART_HEIGHT = 190;

export class Chart {
  #caption = el("figcaption");
  #box = el("div.plot");
  #tip = el("div.tip", { hidden: "" });
  #empty = el("p.empty");
  #plot = null;
  #shape = null;
  #data = null;
  node = el("figure.chart", this.#caption, this.#box, this.#empty);

  constructor() {
    new ResizeObserver(() => this.#fit()).observe(this.#box);
  }

  /** A zoomed chart holds still until its `subject` changes. */
  show(spec, subject) {
    const lines = spec.lines.filter((line) => line.values.some((value) => value != null));
    const wasZoomed = this.#isZoomed();
    this.spec = { unit: "", marks: [], ...spec, lines };
    this.#data = plotData(this.spec);
    this.#box.hidden = !lines.length;
    this.#empty.hidden = lines.length > 0;
    render(this.#empty, spec.empty ?? "The data cannot tell yet.");
    render(this.#caption, el("h3", spec.title, " ", el("span.muted", spec.unit)), legend(this.spec));
    const shape = JSON.stringify([spec.title, spec.key, subject, lines.map((line) => [line.label, line.colour])]);
    if (shape !== this.#shape) this.redraw();
    else if (!wasZoomed) this.#plot?.setData(this.#data);
    this.#shape = shape;
  }

  redraw() {
    this.close();
    this.#fit();
  }

  close() {
    this.#plot?.destroy();
    this.#plot = null;
  }

  #isZoomed() {
    const plot = this.#plot;
    return plot?.scales.x.min > plot?.data[0][0] || plot?.scales.x.max < plot?.data[0].at(-1);
  }

  #fit() {
    const size = { width: this.#box.clientWidth, height: CHART_HEIGHT };
    if (!size.width || !this.spec?.lines.length) return;
    if (this.#plot) return this.#plot.setSize(size);
    const options = plotOptions(() => this.spec, (plot) => this.#point(plot));
    this.#plot = new uPlot({ ...size, ...options }, this.#data, this.#box);
    this.#plot.over.append(this.#tip);
    this.#plot.over.addEventListener("click", () => this.spec.pick?.(this.#data[0][this.#plot.cursor.idx]));
    this.#box.setAttribute("role", "img");
    this.#box.setAttribute("aria-label", `Chart: ${this.spec.title}`);
  }

  /** Reads out the values under the pointer: of the named lines, and of the nearest faint one. */
  #point(plot) {
    const { idx, left, top } = plot.cursor;
    const { axis, lines, unit, decimals } = this.spec;
    const index = this.spec.x.findIndex((at) => at - axis.origin === plot.data[0][idx]);
    this.#tip.hidden = left < 0 || index < 0;
    if (this.#tip.hidden) return;
    const known = lines.filter((line) => line.values[index] != null);
    const distance = (line) => Math.abs(line.values[index] - plot.posToVal(top, "y"));
    const nearest = known.filter((line) => line.faint).sort((a, b) => distance(a) - distance(b)).slice(0, 1);
    const row = (line) => {
      const digits = decimals ?? decimalsFor(line.values[index]) + 1;
      const value = estimate(line.values[index], line.sigma?.[index], unit, digits);
      return el("div", swatch(line), `${line.label} `, el("b", value));
    };
    const rows = [...known.filter((line) => !line.faint), ...nearest].map(row);
    render(this.#tip, el("div.muted", axis.say(this.spec.x[index])), rows);
    this.#tip.classList.toggle("left", left > plot.over.clientWidth / 2);
  }
}

/** A grid of charts that are kept from one update to the next. */
export class Charts {
  #charts = [];
  node = el("div.charts");

  constructor() {
    const redraw = () => this.#charts.forEach((chart) => chart.redraw());
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  }

  show(specs, subject) {
    for (const spare of this.#charts.splice(specs.length)) {
      spare.close();
      spare.node.remove();
    }
    specs.forEach((spec, index) => {
      if (!this.#charts[index]) this.node.append((this.#charts[index] = new Chart()).node);
      this.#charts[index].show(spec, subject);
    });
  }
}

function legend({ lines, note }) {
  const entries = lines.filter((line) => !line.faint);
  const crowd = lines.find((line) => line.faint);
  if (crowd) entries.push({ ...crowd, label: entries.length ? "Other cells" : "A line per cell" });
  const keys = lines.length > 1 ? entries.map((line) => el("span", swatch(line), line.label)) : null;
  return [el("div.legend", keys), note ? el("p.muted", note) : null];
}

function swatch(line) {
  const form = line.dots ? "dot" : line.dashed ? "dashed" : "solid";
  return el(`i.swatch.${form}`, { style: { color: `var(--${line.colour})` } });
}
