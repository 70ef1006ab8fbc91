// The first thing to read: which cell, why, and what to do.

import { badge, byNeed, evidenceOf, icon, isSerious, kindName, placeOf, splitMessage, stillOpen } from "./alerts.js";
import { el } from "./dom.js";
import { FIGURES, cellFigure } from "./figures.js";
import { UNKNOWN, duration, listed, plural } from "./format.js";

const SHOWN_FINDINGS = 6;
const NAMED_CELLS = 5;
const ESTIMATED = Object.keys(FIGURES).filter((key) => FIGURES[key].sigma);

/** `pack` is a report with its `alerts`, and on the live page its `link` and `age_s`. */
export function verdict(pack, clock, pickCell, doubts = []) {
  const open = stillOpen(pack.alerts);
  const [condition, headline] = judge(pack, open.filter(isSerious), doubts);
  const more = open.slice(SHOWN_FINDINGS);
  return el(
    `section.verdict.${condition}`,
    el("h2", icon(condition), headline),
    caveats(pack, open, clock).map((text) => el("p.caveat", text)),
    doubts.map((text) => el("p.doubt", el("b", "Check the data. "), text)),
    el("ul.findings", open.slice(0, SHOWN_FINDINGS).map((alert) => finding(pack, alert, clock, pickCell))),
    more.length ? el("ul.findings.more", { tabindex: 0 }, more.map((alert) => finding(pack, alert, clock, pickCell))) : null,
  );
}

function judge(pack, serious, doubts) {
  if (serious.length) {
    const { severity } = serious[0];
    const worst = serious.filter((alert) => alert.severity === severity);
    const urgency = severity === "critical" ? "attention now" : "attention";
    const milder = worst.length < serious.length ? `, with ${plural(serious.length - worst.length, "warning")} besides` : "";
    return [severity, `${subject(pack, worst)} ${urgency}${milder}`];
  }
  if (pack.link === "offline") return ["offline", `Offline for ${duration(pack.age_s)}`];
  if (pack.state.stale_cells) return ["partial", "Part of the pack is not reporting"];
  if (doubts.length) return ["partial", "No open alerts, but the data is in doubt"];
  if (pack.state.soc == null) return ["partial", "No estimate yet"];
  if (pack.alerts.some(isSerious)) return ["ok", "No open alerts"];
  if (pack.state.series > 1 && !comparedOn(pack).length) return ["partial", "No alerts, but too little data to compare the cells"];
  return ["ok", "No faults found"];
}

function subject(pack, alerts) {
  const cells = [...new Set(alerts.map((alert) => alert.cell).filter(Boolean))].sort((a, b) => a - b);
  if (pack.state.series === 1) return "The cell needs";
  if (!cells.length) return "The pack needs";
  const named = cells.length > NAMED_CELLS ? `${cells.length} cells` : `${cells.length > 1 ? "Cells" : "Cell"} ${listed(cells)}`;
  if (alerts.some((alert) => !alert.cell)) return `The pack and ${named.toLowerCase()} need`;
  return `${named} ${cells.length > 1 ? "need" : "needs"}`;
}

/** What the headline does not cover. Silence about a figure that is unknown must not pass for good news. */
function caveats(pack, open, clock) {
  const { series, stale_cells: stale } = pack.state;
  const lines = [];
  if (pack.link === "offline") {
    lines.push(`No data has come since the sample of ${clock.say(pack.time)}. Everything here is as it was then.`);
  }
  if (stale) lines.push(`${stale} of ${plural(series, "cell")} stopped reporting, so the pack's figures are partial.`);
  if (open.some(isSerious)) return lines;
  const past = byNeed(pack.alerts.filter(isSerious));
  if (past.length) {
    const kinds = [...new Set(past.map((alert) => kindName(alert).toLowerCase()))];
    lines.push(`${plural(past.length, "alert")} came and went: ${listed(kinds)}. See the past alerts below.`);
  }
  return [...lines, ...coverage(pack)];
}

/** The figures that are known for most cells. */
function comparedOn({ state, cells }) {
  return ESTIMATED.filter((key) => cells[key].filter((value) => value != null).length > state.series / 2);
}

function coverage(pack) {
  const { state } = pack;
  if (state.series === 1) return ["One cell has no others to be compared with, so only its limits and sensors are checked."];
  const name = (key) => (key === "soc_offset" ? "balance" : FIGURES[key].name.toLowerCase());
  const known = comparedOn(pack);
  const unknown = ESTIMATED.filter((key) => !known.includes(key)).map((key) => `${name(key)} (takes ${FIGURES[key].needs})`);
  return [
    known.length && `${plural(state.series - state.stale_cells, "cell")} compared on ${listed(known.map(name))}.`,
    unknown.length && `Not known yet: ${listed(unknown)}.`,
  ].filter(Boolean);
}

function finding(pack, alert, clock, pickCell) {
  const { evidence, step } = splitMessage(alert);
  const place = alert.cell ? el("button.link", { onclick: () => pickCell(alert) }, placeOf(alert)) : placeOf(alert);
  // The message holds the figures of the moment at which the alert was raised.
  const latest = alert.cell && evidenceOf(alert) ? cellFigure(pack, evidenceOf(alert), alert.cell) : UNKNOWN;
  const since = el("p.since", badge(alert.severity), ` since ${clock.brief(alert.raised_s)}`);
  return el(
    "li",
    el("div", el("h3", place, `: ${kindName(alert).toLowerCase()}`), since),
    el("div", el("p", evidence, latest !== UNKNOWN && el("span.muted", ` Latest: ${latest}.`)), step ? el("p.step", step) : null),
  );
}
