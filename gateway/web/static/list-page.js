// The list of packs, the neediest first. The server searches, sorts and pages it, so any fleet stays quick.

import { CONDITION_NAMES, badge, icon, kindName, placeOf, splitMessage, toneOf } from "./alerts.js";
import { choices, el, render } from "./dom.js";
import { weakestHealth } from "./figures.js";
import { UNKNOWN, duration, percent, plural, quantity, times } from "./format.js";

const PAGE_SIZE = 50;
const COLUMNS = ["Pack", "Verdict", "What to do", "SOC", "Health", "SOC spread", "Last data"];

export class ListPage {
  title = "Packs";
  #query = { search: "", condition: undefined, verdict: undefined, offset: 0, limit: PAGE_SIZE };
  #headline = el("div.heading");
  #filters = el("div");
  #search = el("input", { type: "search", placeholder: "Find a pack", "aria-label": "Find a pack" });
  #rows = el("div");
  node = el("div", this.#headline, el("section.card", el("div.bar", this.#filters, this.#search), this.#rows));

  constructor(refresh) {
    this.refresh = refresh;
    this.#search.oninput = () => this.#change({ search: this.#search.value.trim() });
  }

  /** Returns the service's problems. */
  async update(get) {
    const { counts, verdicts, matches, packs, problems } = await get("packs", this.#query);
    const total = Object.values(counts).reduce((sum, count) => sum + count);
    if (total === 1 && packs.length && !location.hash) location.replace(`#/packs/${packs[0].pack}`);
    if (!packs.length && this.#query.offset) this.#change({});
    render(this.#headline, el("h1", headline(counts, verdicts, total)));
    render(this.#filters, this.#filterButtons(counts, verdicts, total));
    render(this.#rows, packs.length ? [table(packs), this.#pager(matches)] : el("p.empty", nothing(total)));
    return problems;
  }

  #change(query) {
    Object.assign(this.#query, { offset: 0 }, query);
    this.refresh();
  }

  #filterButtons({ partial, offline, retired }, verdicts, total) {
    const chosen = this.#query.verdict ?? this.#query.condition;
    const choose = (name) => this.#change(name in verdicts ? { verdict: name, condition: undefined } : { verdict: undefined, condition: name });
    const options = Object.entries({ ...verdicts, partial, offline, retired })
      .filter(([name, count]) => count || name === chosen)
      .map(([name, count]) => [name, [icon(name), `${CONDITION_NAMES[name]} ${count}`]]);
    return choices("Show", [[undefined, `All ${total}`], ...options], chosen, choose);
  }

  #pager(matches) {
    if (matches <= PAGE_SIZE) return null;
    const { offset } = this.#query;
    const turn = (text, to) =>
      el("button", { disabled: to < 0 || to >= matches ? "" : null, onclick: () => this.#change({ offset: to }) }, text);
    const place = `${offset + 1} to ${Math.min(offset + PAGE_SIZE, matches)} of ${matches}`;
    return el("div.pager", turn("Previous", offset - PAGE_SIZE), el("span", place), turn("Next", offset + PAGE_SIZE));
  }
}

function headline({ partial, offline }, { fault, bad_data: badData, suspect, undecided, healthy }, total) {
  const needy = fault + badData + suspect;
  const silent = partial + offline;
  if (!total) return "Waiting for data";
  if (needy) return `${needy} of ${plural(total, "pack")} ${needy === 1 ? "needs" : "need"} attention`;
  if (silent) return `${silent} of ${plural(total, "pack")} ${silent === 1 ? "is" : "are"} not fully reporting`;
  if (undecided) return `${plural(total, "pack")}: ${healthy} healthy, ${undecided} undecided`;
  return `${plural(total, "pack")}, none needs attention`;
}

function nothing(total) {
  return total ? "No pack matches." : "A pack appears here with its first sample, from CAN or on packwatch/<pack>/samples.";
}

function table(packs) {
  const head = el("thead", el("tr", COLUMNS.map((name) => el("th", { scope: "col" }, name))));
  return el("table.packs", head, el("tbody", packs.map(packRow)));
}

function packRow(pack) {
  const { state, link, condition } = pack;
  const weakest = weakestHealth(state);
  const href = `#/packs/${encodeURIComponent(pack.pack)}`;
  const figure = (label, text, more) => el(text === UNKNOWN ? "td.figure.unknown" : "td.figure", { "data-label": label }, text, more);
  return el(
    `tr.${link}`,
    { onclick: () => location.assign(href) },
    el("th", { scope: "row" }, el("a", { href }, pack.pack), el("small", plural(state.series, "cell"))),
    el("td.status", condition === "retired" ? badge(condition) : [badge(toneOf(pack), verdictName(pack)), link !== "online" && badge(link)]),
    el("td.advice", advice(pack)),
    figure("SOC", percent(state.soc), state.bms_soc != null && el("small", `BMS ${percent(state.bms_soc)}`)),
    figure("Health", percent(state.soh), weakest != null && el("small", `weakest ${percent(weakest)}`)),
    figure("Spread", state.series > 1 ? quantity(times(state.soc_spread, 100), "points", 1) : "–"),
    figure("Last data", `${duration(pack.age_s)} ago`),
  );
}

function verdictName(pack) {
  return toneOf(pack) === "critical" ? "Critical fault" : CONDITION_NAMES[pack.verdict];
}

function advice({ worst_alert: alert, verdict, verdict_reason: reason, suspects, state, link, condition }) {
  if (condition === "retired") return el("span.muted", "No longer watched. “packwatch pack forget” removes it.");
  if (alert && alert.severity !== "info") {
    const { evidence, step } = splitMessage(alert);
    const more = state.open_alerts > 1 && el("span.muted", ` and ${state.open_alerts - 1} more`);
    return [el("b", `${placeOf(alert)}: ${kindName(alert).toLowerCase()}`), more, el("small", step || evidence)];
  }
  if (verdict === "suspect") return [el("b", suspects.map(placeOf).join(", ")), el("small", splitMessage(suspects[0]).step)];
  if (verdict === "bad_data") return el("small", reason);
  if (link === "offline") return el("span.muted", "If it should be running, check its link.");
  if (link === "partial") return `${plural(state.stale_cells, "cell")} stopped reporting.`;
  return verdict === "undecided" ? el("small", splitMessage({ message: reason }).step || reason) : null;
}
