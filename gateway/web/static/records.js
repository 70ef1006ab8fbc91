// What operators have done about a pack, and its health over the years. The live page and the report both show it.

import { kindName, placeOf, stillOpen } from "./alerts.js";
import { el } from "./dom.js";
import { scaled } from "./figures.js";
import { median } from "./format.js";

const END_OF_LIFE_PERCENT = 80;

/** A line for each open alert that has a mark, or buttons by `actionsFor`. */
export function handling(pack, clock, actionsFor) {
  const row = (alert) =>
    el(
      "li",
      el("div", el("b", `${placeOf(alert)}: ${kindName(alert).toLowerCase()}`), el("p.muted", markWords(alert.mark, clock)), noteOf(alert.mark)),
      actionsFor?.(alert),
    );
  const alerts = stillOpen(pack.alerts).filter((alert) => alert.mark || actionsFor);
  return alerts.length ? el("ul.handling", alerts.map(row)) : null;
}

export function eventLog({ events = [] }, clock) {
  const row = (event) => el("li", el("div", el("b", event.text), noteOf(event)), el("div.muted.when", clock.say(event.done_s)));
  return events.length ? [el("h2", "What was done"), el("ul.events", { tabindex: 0 }, events.toReversed().map(row))] : null;
}

/** The same charts, with a green upright wherever time runs along the bottom and `cell`, or any cell, was replaced. */
export function withRepairs(specs, { events = [] }, cell) {
  const repairs = events.filter((event) => event.kind === "replaced" && (!cell || !event.cell || event.cell === cell));
  const marks = repairs.map((event) => ({ at: event.time_s, colour: "green", label: `${placeOf(event)} replaced` }));
  return specs.map((spec) => (spec.axis.isTime ? { ...spec, marks: [...(spec.marks ?? []), ...marks] } : spec));
}

/** The daily record, with the latest report as its last point. */
export function yearPlots(pack, daily, chosen, clock) {
  const isNewer = pack.time > daily.time.at(-1) && pack.state.series === daily.cells.capacity_ah.length;
  const untilNow = (values, now) => (isNewer ? [...values, now] : values);
  const over = { axis: clock, x: untilNow(daily.time, pack.time), unit: "%", decimals: 1 };
  const [soh, capacity, sigma] = ["soh", "capacity_ah", "capacity_sigma_ah"].map((key) => untilNow(daily.state[key], pack.state[key]));
  const sigmas = soh.map((value, day) => (value == null ? null : (100 * value * sigma[day]) / capacity[day]));
  const health = [
    { label: pack.state.series > 1 ? "Median cell" : "The cell", values: scaled(soh, 100), sigma: sigmas, colour: "blue" },
    { label: `${END_OF_LIFE_PERCENT} %`, values: soh.map((value) => value && END_OF_LIFE_PERCENT), colour: "muted", dashed: true },
  ];
  const againstMedian = (key) => {
    const columns = daily.cells[key].map((column, index) => untilNow(column, pack.cells[key][index]));
    const centres = over.x.map((_, day) => median(columns.map((column) => column[day])));
    const line = (column, index) => {
      const colour = index + 1 === daily.state.fading_cell?.at(-1) ? "orange" : index + 1 === chosen ? "blue" : null;
      const values = column.map((value, day) => (value == null ? null : 100 * (value / centres[day] - 1)));
      return { label: `Cell ${index + 1}`, values, colour: colour ?? "faint", faint: !colour };
    };
    return columns.map(line).sort((a, b) => b.faint - a.faint);
  };
  return [
    { ...over, title: "Capacity, of the nameplate", leastSpan: 10, lines: health },
    pack.state.series > 1 && { ...over, title: "Capacity against the median", leastSpan: 6, lines: againstMedian("capacity_ah") },
    pack.state.series > 1 && { ...over, title: "Resistance against the median", leastSpan: 30, lines: againstMedian("resistance_ohm") },
  ].filter(Boolean);
}

function markWords(mark, clock) {
  if (!mark) return "Nobody has acknowledged it.";
  const since = mark.until_s ? `Silenced until ${clock.brief(mark.until_s)}` : `Acknowledged on ${clock.brief(mark.done_s)}`;
  return `${since}. It notifies again if it gets worse.`;
}

function noteOf(marked) {
  return marked?.note ? el("p.note", marked.note) : null;
}
