// Alerts in plain words: their names, their order, and the table of past ones.

import { el } from "./dom.js";
import { duration, plural, unbroken } from "./format.js";

/** Each kind's name, and the cell figure that is its evidence. */
const KINDS = {
  imbalance: ["Out of balance", "soc_offset"],
  low_capacity: ["Low capacity", "capacity_ah"],
  high_resistance: ["High resistance", "resistance_ohm"],
  self_discharge: ["Self-discharge", "self_discharge_per_day"],
  over_voltage: ["Over voltage", "voltage_v"],
  under_voltage: ["Under voltage", "voltage_v"],
  over_temperature: ["Too hot", "temperature_c"],
  under_temperature: ["Too cold", "temperature_c"],
  over_current: ["Over current"],
  sensor_fault: ["Sensor fault", "voltage_v"],
  stale_data: ["Signal lost"],
};
const SEVERITY_RANK = { critical: 3, warning: 2, info: 1 };
export const CONDITION_NAMES = {
  critical: "Critical",
  warning: "Warning",
  partial: "Partial",
  offline: "Offline",
  info: "Note",
  ok: "OK",
  retired: "Retired",
  fault: "Fault",
  bad_data: "Bad data",
  suspect: "Suspect",
  undecided: "Undecided",
  healthy: "Healthy",
};

export const kindName = (alert) => KINDS[alert.kind]?.[0] ?? alert.kind;
export const evidenceOf = (alert) => KINDS[alert.kind]?.[1];
export const isSerious = (alert) => alert.severity !== "info";
export const isOfData = (alert) => ["sensor_fault", "stale_data"].includes(alert.kind);
/** Of an alert or a suspect. */
export const placeOf = ({ cell, last_cell: last }) => (last ? `Cells ${cell}–${last}` : cell ? `Cell ${cell}` : "Pack");
/** A fault takes the colour and shape of its worst alert. */
export const toneOf = ({ verdict, state }) => (verdict === "fault" ? (state.severity === 3 ? "critical" : "warning") : verdict);

/** The most severe first, then those that name a cell, then the newest. */
export function byNeed(alerts) {
  const rank = (alert) => 2 * SEVERITY_RANK[alert.severity] + (alert.cell ? 1 : 0);
  return [...alerts].sort((a, b) => rank(b) - rank(a) || b.raised_s - a.raised_s);
}

export function stillOpen(alerts) {
  return byNeed(alerts.filter((alert) => alert.cleared_s == null));
}

/** A message ends with the next step, which is set apart from the evidence. */
export function splitMessage({ message }) {
  const [, evidence, step] = message.match(/^(.*[.]) ([A-Z].*)$/s) ?? [null, message, ""];
  return { evidence: unbroken(evidence), step };
}

/** Each condition has a shape of its own, as well as a colour. */
export function icon(condition) {
  return el(`i.icon.${condition}`, { "aria-hidden": true });
}

export function badge(condition, text = CONDITION_NAMES[condition]) {
  return el(`span.badge.${condition}`, icon(condition), text);
}

export function pastAlerts(alerts, clock, unlisted = 0) {
  const cleared = alerts.filter((alert) => alert.cleared_s != null).sort((a, b) => b.raised_s - a.raised_s);
  const starts = new Set(alerts.map(({ kind, cell, raised_s }) => `${kind} ${cell} ${raised_s}`));
  const lasted = ({ kind, cell, raised_s, cleared_s, mark }) => {
    const worsened = cleared_s > raised_s && starts.has(`${kind} ${cell} ${cleared_s}`);
    const end = worsened ? ", then got worse" : ["repaired", "retired"].includes(mark?.kind) ? `, then ${mark.kind}` : "";
    return `for ${duration(cleared_s - raised_s)}${end}`;
  };
  const row = (alert) =>
    el(
      "li",
      badge(alert.severity),
      el("div", el("b", `${placeOf(alert)}: ${kindName(alert).toLowerCase()}`), el("p", alert.message)),
      el("div.muted.when", clock.say(alert.raised_s), el("br"), lasted(alert)),
    );
  if (!cleared.length) return null;
  return [
    el("h2", `Past alerts (${(cleared.length + unlisted).toLocaleString("en")})`),
    el("ul.past", { tabindex: 0 }, cleared.map(row)),
    unlisted ? el("p.muted", `Not listed: ${plural(unlisted, "older or milder alert")}, in summary.json.`) : null,
  ];
}
