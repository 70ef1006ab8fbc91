// The first thing to read: the verdict, which cell, why, and what to do.

import { CONDITION_NAMES, badge, byNeed, evidenceOf, icon, isOfData, isSerious, kindName, placeOf, splitMessage, stillOpen, toneOf } from "./alerts.js";
import { el } from "./dom.js";
import { cellFigure } from "./figures.js";
import { UNKNOWN, duration, listed, plural } from "./format.js";

const SHOWN_FINDINGS = 6;
const NAMED_CELLS = 5;

/** `pack` is a report with its `alerts`, and on the live page its `link` and `age_s`. */
export function verdict(pack, clock, pickCell, doubts = []) {
  const open = stillOpen(pack.alerts);
  const more = open.slice(SHOWN_FINDINGS);
  // The alerts may be newer than the report, and good news that is out of date is none.
  const faults = open.filter((alert) => !isOfData(alert));
  const name = faults.length ? "fault" : pack.verdict;
  const isOld = pack.link === "offline" && ["healthy", "undecided"].includes(name);
  const tone = faults[0]?.severity ?? (isOld ? "offline" : toneOf(pack));
  const isListed = [...open, pack.worst_alert ?? [], ...pack.suspects].flat().some(({ message }) => pack.verdict_reason.startsWith(message));
  const unsaid = doubts.filter((text) => name === "fault" || !pack.verdict_reason.includes(text));
  return el(
    `section.verdict.${tone}`,
    el("h2", icon(tone), `${CONDITION_NAMES[name]}: ${headline(pack, faults)}`),
    !isListed && name !== "fault" && el("p.reason", pack.verdict_reason),
    caveats(pack, open, clock).map((text) => el("p.caveat", text)),
    unsaid.map((text) => el("p.doubt", el("b", "Check the data. "), text)),
    el("ul.findings", open.slice(0, SHOWN_FINDINGS).map((alert) => finding(pack, alert, clock, pickCell))),
    more.length ? el("ul.findings.more", { tabindex: 0 }, more.map((alert) => finding(pack, alert, clock, pickCell))) : null,
    el("ul.findings.suspects", pack.suspects.map((one) => suspect(one, pickCell))),
  );
}

function headline(pack, faults) {
  if (faults.length) {
    const { severity } = faults[0];
    const worst = faults.filter((alert) => alert.severity === severity);
    const milder = worst.length < faults.length ? `, with ${plural(faults.length - worst.length, "warning")} besides` : "";
    return `${subject(pack, worst).toLowerCase()} ${severity === "critical" ? "attention now" : "attention"}${milder}`;
  }
  if (pack.verdict === "suspect") {
    const places = pack.suspects.map(({ cell, last_cell: last }) => (last ? `${cell}–${last}` : cell));
    return places.length === 1 && !pack.suspects[0].last_cell ? `cell ${places[0]} stands out` : `cells ${listed(places)} stand out`;
  }
  if (pack.verdict === "fault") return "the pack needs attention";
  if (pack.verdict === "bad_data") return "the readings cannot be trusted";
  if (pack.link === "offline") return `as last seen, ${duration(pack.age_s)} ago`;
  if (pack.state.stale_cells) return "part of the pack is not reporting";
  return pack.verdict === "healthy" ? "no cell is weak or out of balance" : "too little data to clear the pack";
}

function subject(pack, alerts) {
  const cells = [...new Set(alerts.map((alert) => alert.cell).filter(Boolean))].sort((a, b) => a - b);
  if (pack.state.series === 1) return "The cell needs";
  if (!cells.length) return "The pack needs";
  const named = cells.length > NAMED_CELLS ? `${cells.length} cells` : `${cells.length > 1 ? "Cells" : "Cell"} ${listed(cells)}`;
  if (alerts.some((alert) => !alert.cell)) return `The pack and ${named.toLowerCase()} need`;
  return `${named} ${cells.length > 1 ? "need" : "needs"}`;
}

/** What the headline does not cover. */
function caveats(pack, open, clock) {
  const { series, stale_cells: stale } = pack.state;
  const lines = [];
  if (pack.link === "offline") {
    lines.push(`No data has come since the sample of ${clock.say(pack.time)}. Everything here is as it was then.`);
  }
  if (stale) lines.push(`${stale} of ${plural(series, "cell")} stopped reporting, so the pack's figures are partial.`);
  const past = byNeed(pack.alerts.filter(isSerious));
  if (past.length && !open.some(isSerious)) {
    const kinds = [...new Set(past.map((alert) => kindName(alert).toLowerCase()))];
    lines.push(`${plural(past.length, "alert")} came and went: ${listed(kinds)}. See the past alerts below.`);
  }
  return lines;
}

function finding(pack, alert, clock, pickCell) {
  // A stored message holds the figures of the moment at which the alert was raised.
  const isWorst = ["kind", "cell", "raised_s"].every((key) => pack.worst_alert?.[key] === alert[key]);
  const { evidence, step } = splitMessage(isWorst ? pack.worst_alert : alert);
  const place = alert.cell ? el("button.link", { onclick: () => pickCell(alert) }, placeOf(alert)) : placeOf(alert);
  const latest = !isWorst && !pack.is_restated && alert.cell && evidenceOf(alert) ? cellFigure(pack, evidenceOf(alert), alert.cell) : UNKNOWN;
  const since = el("p.since", badge(alert.severity), ` since ${clock.brief(alert.raised_s)}`);
  return el(
    "li",
    el("div", el("h3", place, `: ${kindName(alert).toLowerCase()}`), since),
    el("div", el("p", latest !== UNKNOWN && [`Now ${latest}. `, el("span.muted", "When raised: ")], evidence), step ? el("p.step", step) : null),
  );
}

function suspect(one, pickCell) {
  const { evidence, step } = splitMessage(one);
  return el(
    "li",
    el("div", el("h3", el("button.link", { onclick: () => pickCell(one) }, placeOf(one))), el("p.since", badge("suspect"), " with no alert")),
    el("div", el("p", evidence), el("p.step", step)),
  );
}
