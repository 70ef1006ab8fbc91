// One pack, from the verdict down to a cell's history. The live page and the report both show it.

import { evidenceOf, isSerious, pastAlerts, stillOpen } from "./alerts.js";
import { cellMap } from "./cell-map.js";
import { cellModel } from "./cell-model.js";
import { Charts } from "./chart.js";
import { choices, el, render } from "./dom.js";
import { FIGURES, cellFigure } from "./figures.js";
import { UNKNOWN, estimate, quantity, times, unbroken } from "./format.js";
import { cellPlots, comparisonPlots, packPlots } from "./plots.js";
import { eventLog, handling, withRepairs, yearPlots } from "./records.js";
import { tiles } from "./tiles.js";
import { verdict } from "./verdict.js";

export class PackView {
  /** The figure on the map and the cell in detail. Until the user chooses, they follow the worst alert. */
  choice = {};
  /** Figures whose comparison stands elsewhere on the page. */
  comparedElsewhere = [];
  /** Makes the control for how far back the charts reach, if there is one. */
  spanControl = () => null;
  /** Makes the buttons for commands and downloads, if there is a service to take them. */
  actions = null;

  #verdict = el("div");
  #handling = el("section.card");
  #tiles = el("div");
  #summary = el("div.summary", this.#verdict, this.#handling, this.#tiles);
  #map = el("div");
  #comparison = new Charts();
  #cellHeading = el("div");
  #cellCharts = new Charts();
  #packHeading = el("div.bar");
  #packCharts = new Charts();
  #cells = el("section.card.cells", this.#map, this.#comparison.node);
  #cell = el("section.card.one-cell", this.#cellHeading, this.#cellCharts.node);
  #pack = el("section.card", this.#packHeading, this.#packCharts.node);
  #outlook = el("div.outlook");
  #yearCharts = new Charts();
  #years = el("section.card.years", this.#outlook, this.#yearCharts.node);
  #model = el("section.card.model");
  #past = el("section.card");
  #events = el("section.card");
  #upkeep = el("section.card.upkeep");

  /** `onChoice` is called when the user has chosen, and should lead to `show`. `evidence` follows the verdict. */
  constructor(clock, onChoice, evidence = null) {
    this.clock = clock;
    this.onChoice = onChoice;
    this.node = el("div.pack", this.#summary, evidence, this.#cells, this.#cell, this.#pack, this.#years, this.#model, this.#past, this.#events, this.#upkeep);
  }

  /** The `figure` and `cell` whose history `show` needs. */
  wanted(pack) {
    const worst = stillOpen(pack.alerts).find((alert) => isSerious(alert) && evidenceOf(alert));
    const cell = pack.state.series === 1 ? 1 : (this.choice.cell ?? (worst ? worst.cell : pack.suspects[0]?.cell));
    const figure = Object.hasOwn(FIGURES, this.choice.figure) ? this.choice.figure : worst ? evidenceOf(worst) : pack.suspects.length ? "voltage_v" : "soc_offset";
    return { figure, cell: cell >= 1 && cell <= pack.state.series ? cell : undefined };
  }

  /** `history` is null if it has not changed. Its `subject`, if any, says what it is the history of. */
  show(pack, history, doubts = []) {
    const { figure, cell } = this.wanted(pack);
    const isPack = pack.state.series > 1;
    const openAlert = (alert) => this.pickCell(alert.cell, evidenceOf(alert));
    render(this.#verdict, verdict(pack, this.clock, openAlert, doubts));
    render(this.#handling, handling(pack, this.clock, this.actions && ((alert) => this.actions.forAlert(pack, alert))));
    render(this.#tiles, tiles(pack.state));
    this.#cells.hidden = !isPack;
    if (isPack) this.#showCells(pack, history, figure, cell);
    this.#cell.hidden = !cell;
    if (cell) render(this.#cellHeading, cellHeading(pack, cell, this.spanControl(), isPack && this.actions?.forCell(pack, cell)));
    if (cell && history?.cell) this.#cellCharts.show(withRepairs(cellPlots(pack, history, cell, this.clock), pack, cell), history.subject);
    render(this.#packHeading, el("h2", isPack ? "The pack over time" : "Charge and load"), this.spanControl());
    if (history) this.#packCharts.show(withRepairs(packPlots(pack, history, this.clock), pack), history.subject);
    this.#model.hidden = !pack.model;
    if (pack.model) render(this.#model, cellModel(pack.model));
    render(this.#past, pastAlerts(pack.alerts, this.clock, pack.unlisted_alerts));
    render(this.#events, eventLog(pack, this.clock));
    render(this.#upkeep, this.actions?.forPack(pack));
    if (history) this.#showYears(pack, history.daily, cell);
  }

  #showYears(pack, daily, cell) {
    this.#years.hidden = !daily?.time.length;
    if (this.#years.hidden) return;
    render(this.#outlook, el("h2", "Health over the years"), el("p", unbroken(daily.outlook.join(" "))));
    this.#yearCharts.show(withRepairs(yearPlots(pack, daily, cell, this.clock), pack), pack.pack);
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
    else if (history) {
      this.#comparison.show(withRepairs(comparisonPlots(pack, history, figure, this.clock, { chosen: cell, pick }), pack), history.subject);
    }
  }
}

function cellHeading(pack, cell, control, action) {
  const of = (key) => pack.cells[key][cell - 1];
  const figure = (key) => [FIGURES[key].name, cellFigure(pack, key, cell)];
  const isPack = pack.state.series > 1;
  const facts = [
    ["SOC", estimate(times(of("soc"), 100), times(of("soc_sigma"), 100), "%", 1)],
    ...["capacity_ah", "resistance_ohm", isPack && "self_discharge_per_day", "voltage_v", "temperature_c"].filter(Boolean).map(figure),
    isPack && ["To bleed for balance", quantity(of("bleed_ah"), "Ah", 2)],
  ];
  const fact = ([name, value]) => el("div", el("dt", name), el(value === UNKNOWN ? "dd.unknown" : "dd", value));
  return [
    el("div.bar", el("h2", isPack ? `Cell ${cell}` : "The cell"), action && el("div.choices.own", action), control),
    el("dl.facts", facts.filter(Boolean).map(fact)),
  ];
}
