// One pack, live. The address holds the chosen cell and figure, so it can be shared.

import { Actions } from "./actions.js";
import { badge } from "./alerts.js";
import { DAY_S, dateAxis } from "./axes.js";
import { choices, el, render } from "./dom.js";
import { duration, plural } from "./format.js";
import { PackView } from "./pack-view.js";

const SPANS = [[3600, "1 h"], [86400, "24 h"], [604800, "7 days"], [0, "All"]];
/** History costs the gateway far more than the latest report does. */
const HISTORY_EVERY_MS = 10_000;
/** A fast replay would leave the charts visibly behind the figures. */
const HISTORY_BEHIND_S = 600;
/** A sample dated further than this from its arrival is a backlog, a replay or a wrong clock. */
const CURRENT_WITHIN_S = 600;

export class PackPage {
  #span_s = 86400;
  #loaded = {};
  #daily = {};
  #heading = el("div.heading");

  constructor(refresh) {
    this.refresh = refresh;
    this.view = new PackView(dateAxis(), () => this.#chosen());
    this.view.spanControl = () => choices("Charts show the last", SPANS, this.#span_s, (span_s) => this.#chooseSpan(span_s));
    this.view.actions = new Actions(() => this.#reload());
    this.node = el("div", this.#heading, this.view.node);
  }

  /** `choice` is the address's query. */
  open(pack, choice) {
    this.title = pack;
    this.view.choice = { cell: Number.parseInt(choice.get("cell")) || undefined, figure: choice.get("figure") ?? undefined };
    this.#loaded = {};
    this.#daily = {};
    this.node.hidden = true;
  }

  /** Returns the service's problems. */
  async update(get) {
    const path = `packs/${encodeURIComponent(this.title)}`;
    const pack = await get(path);
    const query = { ...this.view.wanted(pack), span_s: this.#span_s };
    const asked = JSON.stringify(query);
    const behind_s = Math.abs(pack.time - this.#loaded.time);
    const isOld = behind_s > HISTORY_BEHIND_S || (behind_s && performance.now() - this.#loaded.at > HISTORY_EVERY_MS);
    let past = null;
    if (asked !== this.#loaded.asked || isOld) {
      const day = Math.floor(pack.time / DAY_S);
      if (this.#daily.day !== day) this.#daily = { ...(await get(`${path}/daily`)), day };
      past = { ...(await get(`${path}/history`, query)), daily: this.#daily, subject: `${pack.pack} ${this.#span_s}` };
      this.#loaded = { asked, time: pack.time, at: performance.now() };
    }
    this.node.hidden = false;
    render(this.#heading, this.#headingOf(pack));
    this.view.show(pack, past);
    return pack.problems;
  }

  #reload() {
    this.#loaded = {};
    this.#daily = {};
    this.refresh();
  }

  #chosen() {
    const chosen = Object.entries(this.view.choice).filter(([, value]) => value);
    history.replaceState(null, "", `#/packs/${encodeURIComponent(this.title)}?${new URLSearchParams(chosen)}`);
    return this.refresh();
  }

  #chooseSpan(span_s) {
    this.#span_s = span_s;
    this.refresh();
  }

  #headingOf(pack) {
    const isCurrent = Math.abs(Date.now() / 1000 - pack.age_s - pack.time) < CURRENT_WITHIN_S;
    const dated = isCurrent ? "" : `, dated ${this.view.clock.say(pack.time)}`;
    return [
      el("h1", pack.pack),
      pack.link === "online" ? badge("ok", isCurrent ? "Live" : "Receiving") : badge(pack.condition === "retired" ? "retired" : pack.link),
      el("span.muted", `${plural(pack.state.series, "cell")} · last data ${duration(pack.age_s)} ago${dated}`),
    ];
  }
}
