// Draws the report that report.py writes: the verdict, then the evidence, then the quality of the data.

import { byNeed, evidenceOf, icon, isSerious, kindName, stillOpen } from "./alerts.js";
import { dateAxis, elapsedAxis } from "./axes.js";
import { Charts } from "./chart.js";
import { el } from "./dom.js";
import { duration, listed, plural } from "./format.js";
import { PackView } from "./pack-view.js";
import { comparisonPlots } from "./plots.js";

const UNKNOWN_CODE = 0xffff;

/** Undoes `_packed` in report.py: a column of `length` values per cell. */
function unpack({ low, step, codes }, length) {
  const bytes = atob(codes);
  const value = (index) => {
    const code = bytes.charCodeAt(2 * index) + 256 * bytes.charCodeAt(2 * index + 1);
    return code === UNKNOWN_CODE ? null : low + step * code;
  };
  const column = (_, cell) => Array.from({ length }, (_, row) => value(cell * length + row));
  return Array.from({ length: bytes.length / 2 / length }, column);
}

function mapValues(object, change) {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]));
}

/** A pair of charts for each figure that an alert rests on. Returns those figures. */
function showEvidence(section, pack, history, view) {
  const alerts = [...stillOpen(pack.alerts), ...byNeed(pack.alerts)].filter(isSerious);
  const figures = pack.state.series > 1 ? [...new Set(alerts.map(evidenceOf).filter(Boolean))] : [];
  for (const figure of figures) {
    const plots = comparisonPlots(pack, history, figure, view.clock, { pick: (cell) => view.pickCell(cell) });
    if (!plots.length) continue;
    const related = alerts.filter((alert) => evidenceOf(alert) === figure);
    const kinds = listed([...new Set(related.map((alert) => kindName(alert).toLowerCase()))]);
    const charts = new Charts();
    const heading = `Evidence: ${kinds}${stillOpen(related).length ? "" : " (cleared)"}`;
    section.append(el("section.card", el("h2", heading), charts.node));
    charts.show(plots);
  }
  return figures;
}

function dataQuality({ facts, warnings, notes, counts }) {
  const table = (title, rows) => {
    const row = ([label, value]) => el("tr", el("th", { scope: "row" }, label), el("td", value.toLocaleString("en")));
    return rows.length ? el("div", el("h3", title), el("table.pairs", rows.map(row))) : null;
  };
  const remarks = [
    ...warnings.map((text) => el("li", icon("warning"), text)),
    ...notes.map((text) => el("li", icon("info"), text)),
  ];
  return el(
    "section.card.quality",
    el("h2", "Data quality"),
    el("ul.remarks", !warnings.length && el("li", icon("ok"), "Reading the log gave no warning."), remarks),
    el("div.columns", table("What was read and assumed", facts), table("Counts", counts)),
  );
}

function showReport(log) {
  const clock = log.start_s == null ? dateAxis("UTC") : elapsedAxis(log.start_s);
  const pack = { ...log.report, alerts: log.alerts, unlisted_alerts: log.unlisted_alerts, events: log.events, is_restated: !log.is_export };
  const cells = mapValues(log.cells, (packed) => unpack(packed, log.time.length));
  const history = { time: log.time, state: log.state, cells, daily: log.daily };
  const show = () => {
    const { cell } = view.wanted(pack);
    view.show(pack, { ...history, cell: cell && mapValues(cells, (columns) => columns[cell - 1]) }, log.warnings);
  };
  const evidence = el("div.evidence");
  const view = new PackView(clock, show, evidence);
  const span = duration(pack.time - (log.start_s ?? log.time[0]));
  const ending = log.start_s == null ? ` up to ${clock.say(pack.time)}` : "";
  const scope = `${plural(pack.state.series, "cell")} · ${span}${ending} · figures are those at the end${log.is_export ? "" : " of the log"}`;
  document.querySelector("main").append(
    el("div.heading", el("h1", log.title), el("span.muted", scope)),
    view.node,
    log.is_export ? "" : dataQuality(log),
    el(
      "footer",
      "± is one standard deviation; bands and bars span two. A dashed upright marks where an alert was raised. ",
      "Drag across a chart to zoom, and double-click to zoom out. ",
      `Charts show ${plural(log.time.length, "moment")}${log.is_export ? "" : " of the log"}, so they can miss a short peak; alerts see every sample. `,
      "packwatch observes and advises: it is no safety system.",
    ),
  );
  view.comparedElsewhere = showEvidence(evidence, pack, history, view);
  show();
}

showReport(JSON.parse(document.getElementById("data").textContent));
