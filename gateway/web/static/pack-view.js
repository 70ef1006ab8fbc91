// One pack, from the verdict down to a cell's history. The live page and the report both show it.

import { evidenceOf, isSerious, pastAlerts, stillOpen } from "./alerts.js";
import { cellMap } from "./cell-map.js";
import { Charts } from "./chart.js";
import { choices, el, render } from "./dom.js";
import { FIGURES, compare } from "./figures.js";
import { UNKNOWN, fixed, plusMinus, quantity, times } from "./format.js";
import { cellPlots, comparisonPlots, packPlots } from "./plots.js";
import { tiles } from "./tiles.js";
import { verdict } from "./verdict.js";

export class PackView {
  /** The figure on the map and the cell in detail. Until the user chooses, they follow the worst alert. */
  choice = {};
  /** Figures whose comparison stands elsewhere on the page. */
  comparedElsewhere = [];

  #summary = el("div.summary");
  #map = el("div");
  #comparison = new Charts();
  #cellHeading = el("div");
  #cellCharts = new Charts();
  #packHeading = el("h2");
  #packCharts = new Charts();
  #cells = el("section.card.cells", this.#map, this.#comparison.node);
  #cell = el("section.card.one-cell", this.#cellHeading, this.#cellCharts.node);
  #pack = el("section.card", this.#packHeading, this.#packCharts.node);
  #past = el("section.card");

  /** `onChoice` is called when the user has chosen, and should lead to `show`. `evidence` follows the verdict. */
  constructor(clock, onChoice, evidence = null) {
    this.clock = clock;
    this.onChoice = onChoice;
    this.node = el("div.pack", this.#summary, evidence, this.#cells, this.#cell, this.#pack, this.#past);
  }

  /** The `figure` and `cell` whose history `show` needs. */
  wanted(pack) {
    const worst = stillOpen(pack.alerts).find((alert) => isSerious(alert) && evidenceOf(alert));
    const cell = pack.state.series === 1 ? 1 : (this.choice.cell ?? worst?.cell);
    const figure = this.choice.figure in FIGURES ? this.choice.figure : worst ? evidenceOf(worst) : "soc_offset";
    return { figure, cell: cell >= 1 && cell <= pack.state.series ? cell : undefined };
  }

  /** `history` may be null while it loads. */
  show(pack, history, doubts = []) {
    const { figure, cell } = this.wanted(pack);
    const isPack = pack.state.series > 1;
    const openAlert = (alert) => this.pickCell(alert.cell, evidenceOf(alert));
    render(this.#summary, verdict(pack, this.clock, openAlert, doubts), tiles(pack.state));
    this.#cells.hidden = !isPack;
    if (isPack) this.#showCells(pack, history, figure, cell);
    this.#cell.hidden = !cell;
    if (cell) render(this.#cellHeading, cellHeading(pack, cell));
    if (cell && history?.cell) this.#cellCharts.show(cellPlots(pack, history, cell, this.clock));
    render(this.#packHeading, isPack ? "The pack over time" : "Charge and load");
    if (history) this.#packCharts.show(packPlots(history, this.clock));
    render(this.#past, pastAlerts(pack.alerts, this.clock, pack.unlisted_alerts));
  }

  async pickCell(cell, figure = this.choice.figure) {
    this.choice = { cell, figure };
    await this.onChoice();
    this.#cell.scrollIntoView({ block: "nearest" });
  }

  #showCells(pack, history, figure, cell) {
    const pick = (number) => this.pickCell(number);
    const options = Object.entries(FIGURES).map(([key, { name }]) => [key, name]);
    const chooseFigure = (key) => {
      this.choice.figure = key;
      this.onChoice();
    };
    const bar = el("div.bar", el("h2", "Cells"), choices("Colour the cells by", options, figure, chooseFigure));
    render(this.#map, bar, cellMap(pack, figure, cell, pick));
    if (this.comparedElsewhere.includes(figure)) this.#comparison.show([]);
    else if (history) this.#comparison.show(comparisonPlots(pack, history, figure, this.clock, { chosen: cell, pick }));
  }
}

function cellHeading(pack, cell) {
  const of = (key) => pack.cells[key][cell - 1];
  const figure = (key) => {
    const { name, values, sigmas, decimals, unit } = compare(pack, key);
    const value = values[cell - 1];
    return [name, value == null ? UNKNOWN : `${fixed(value, decimals)} ${plusMinus(sigmas?.[cell - 1], decimals)} ${unit}`];
  };
  const isPack = pack.state.series > 1;
  const soc = of("soc") == null ? UNKNOWN : `${fixed(100 * of("soc"), 1)} ${plusMinus(times(of("soc_sigma"), 100), 1)} %`;
  const facts = [
    ["SOC", soc],
    ...["capacity_ah", "resistance_ohm", isPack && "self_discharge_per_day", "voltage_v", "temperature_c"].filter(Boolean).map(figure),
    isPack && ["To bleed for balance", quantity(of("bleed_ah"), "Ah", 2)],
  ];
  const fact = ([name, value]) => el("div", el("dt", name), el(value === UNKNOWN ? "dd.unknown" : "dd", value));
  return [el("h2", isPack ? `Cell ${cell}` : "The cell"), el("dl.facts", facts.filter(Boolean).map(fact))];
}
