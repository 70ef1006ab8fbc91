// What the charts show: specs for chart.js, made from a pack's report and its history.

import { byNeed, evidenceOf, isSerious, stillOpen } from "./alerts.js";
import { cellAxis } from "./axes.js";
import { FIGURES, compare, scaled } from "./figures.js";
import { median } from "./format.js";

const HIGHLIGHTS = ["orange", "purple", "pink", "teal", "brown"];
const SOC_CHART = { title: "State of charge", unit: "%", decimals: 1, leastSpan: 10, bounds: [0, 100] };

export function packPlots(pack, { time, state }, clock) {
  const over = { axis: clock, x: time };
  const soc = { label: "packwatch", values: scaled(state.soc, 100), sigma: scaled(state.soc_sigma, 100), colour: "blue" };
  const bms = { label: "The BMS", values: scaled(state.bms_soc, 100), colour: "orange", dashed: true };
  const one = (label, values) => [{ label, values, colour: "blue" }];
  const isPack = state.series.at(-1) > 1;
  const temperatures = [
    { label: isPack ? "Warmest" : "Cell", values: state.temperature_max_c, colour: "orange" },
    isPack && { label: "Coolest", values: state.temperature_min_c, colour: "blue" },
  ].filter(Boolean);
  const overloads = pack.alerts.filter((alert) => alert.kind === "over_current").map((alert) => mark(alert, "orange"));
  return [
    { ...over, ...SOC_CHART, lines: [soc, bms] },
    { ...over, title: "Current (charging is positive)", unit: "A", lines: one("Current", state.current_a), marks: overloads },
    isPack && {
      ...over,
      title: "Voltage spread between cells",
      unit: "mV",
      decimals: 0,
      leastSpan: 20,
      bounds: [0, Infinity],
      lines: one("Spread", scaled(state.voltage_spread_v, 1000)),
    },
    { ...over, title: "Temperature", unit: "°C", decimals: 1, leastSpan: 5, lines: temperatures },
  ].filter((spec) => spec && hasData(spec));
}

/** One figure of all cells: side by side now, and over time. Cells that it gave an alert stand out. */
export function comparisonPlots(pack, history, key, clock, { chosen, pick }) {
  const figure = compare(pack, key);
  const related = (alert) => isSerious(alert) && evidenceOf(alert) === key;
  const open = stillOpen(pack.alerts).filter(related);
  const alerts = open.length ? open : byNeed(pack.alerts.filter(related));
  const flagged = [...new Set(alerts.map((alert) => alert.cell).filter(Boolean))].slice(0, HIGHLIGHTS.length);
  const colours = new Map(flagged.map((cell, index) => [cell, HIGHLIGHTS[index]]));
  if (chosen && !colours.has(chosen)) colours.set(chosen, "blue");
  const common = { unit: figure.unit, decimals: figure.decimals, leastSpan: figure.far };
  const marks = alerts.map((alert) => mark(alert, colours.get(alert.cell) ?? "muted"));
  return [
    { ...common, ...sideBySide(figure, colours), pick },
    { ...common, ...overTime(figure, history, key, colours), axis: clock, marks },
  ].filter(hasData);
}

function sideBySide(figure, colours) {
  const x = figure.values.map((_, index) => index + 1);
  const dots = (label, colour, size, includes) => ({
    label,
    colour,
    dots: size,
    sigma: figure.sigmas,
    values: figure.values.map((value, index) => (includes(index + 1) ? value : null)),
  });
  const lines = [
    ...[...colours].map(([cell, colour]) => dots(`Cell ${cell}`, colour, 9, (other) => other === cell)),
    dots(colours.size ? "Other cells" : "Cells", "muted", x.length > 50 ? 4 : 6, (cell) => !colours.has(cell)),
  ];
  return { title: `${figure.title}, by cell`, key: x.length, axis: cellAxis(x.length), x, lines };
}

function overTime(figure, history, key, colours) {
  let columns = history.cells[key].map((column) => scaled(column, figure.scale));
  let title = `${figure.title}, over time`;
  if (key === "voltage_v") {
    // All cells' voltages swing together, by far more than they differ.
    const centres = history.time.map((_, i) => median(columns.map((column) => column[i])));
    columns = columns.map((column) => column.map((value, i) => (value == null ? null : value - centres[i])));
    title = "Voltage against the median, over time";
  }
  const line = (values, index) => {
    const colour = colours.get(index + 1);
    return { label: `Cell ${index + 1}`, values, colour: colour ?? "faint", faint: !colour };
  };
  return { title, x: history.time, lines: columns.map(line).sort((a, b) => b.faint - a.faint) };
}

/** One cell's history, with the moments at which its alerts were raised. */
export function cellPlots(pack, { time, cell }, number, clock) {
  const isPack = pack.state.series > 1;
  const over = (key) => ({
    axis: clock,
    x: time,
    key: number,
    marks: pack.alerts.filter((alert) => alert.cell === number && evidenceOf(alert) === key).map((alert) => mark(alert, "orange")),
  });
  const trend = (key) => {
    const { title, unit, scale, sigma, decimals, far, empty } = compare(pack, key);
    const line = { label: `Cell ${number}`, values: scaled(cell[key], scale), sigma: scaled(cell[sigma], scale), colour: "blue" };
    return { ...over(key), title, unit, decimals, empty, leastSpan: far, lines: [line] };
  };
  const soc = { label: `Cell ${number}`, values: scaled(cell.soc, 100), sigma: scaled(cell.soc_sigma, 100), colour: "blue" };
  const voltages = [
    { label: "Measured", values: cell.voltage_v, colour: "blue" },
    { label: "Model", values: cell.model_voltage_v, colour: "orange", dashed: true },
  ];
  const estimated = Object.keys(FIGURES).filter((key) => (isPack ? FIGURES[key].sigma : FIGURES[key].relative));
  return [
    isPack && { ...over("soc"), ...SOC_CHART, lines: [soc] },
    { ...over("voltage_v"), title: "Voltage", unit: "V", decimals: 3, leastSpan: 0.05, lines: voltages },
    ...estimated.map(trend),
  ].filter(Boolean);
}

function hasData({ lines }) {
  return lines.some((line) => line.values.some((value) => value != null));
}

function mark(alert, colour) {
  return { at: alert.raised_s, colour };
}
