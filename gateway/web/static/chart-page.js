// Draws the page that chart_page.py writes.

import { numberAxis } from "./axes.js";
import { Charts } from "./chart.js";
import { el } from "./dom.js";

const LINE_COLOURS = ["blue", "orange", "green", "purple", "pink", "teal", "brown", "muted"];

function lineChart(chart) {
  // Mode 1 keeps each line's own gaps, and bridges the places where only other lines have a point.
  const tables = chart.lines.filter((line) => line.x.length).map((line) => [line.x, line.y]);
  const [x, ...columns] = tables.length ? uPlot.join(tables, tables.map(() => [1, 1])) : [[]];
  const lines = chart.lines.filter((line) => line.x.length).map((line, index) => ({
    label: line.label,
    values: Array.from(columns[index]),
    colour: LINE_COLOURS[index % LINE_COLOURS.length],
    dashed: index >= LINE_COLOURS.length,
  }));
  const axis = numberAxis(chart.x_label);
  return { title: chart.title, note: chart.note, yLabel: chart.y_label, axis, x, lines, empty: "No data." };
}

function sections(charts) {
  const found = [];
  for (const chart of charts) {
    if (found.at(-1)?.heading !== chart.section) found.push({ heading: chart.section, specs: [] });
    found.at(-1).specs.push(lineChart(chart));
  }
  return found;
}

const page = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
main.append(el("div.heading", el("h1", page.title)));
if (page.notes.length) main.append(el("section.card", page.notes.map((note) => el("p", note))));
for (const { heading, specs } of sections(page.charts)) {
  const charts = new Charts();
  main.append(el("section.card", heading ? el("h2", heading) : null, charts.node));
  charts.show(specs);
}
