// What an operator can do on the live page: commands, each confirmed in a dialog, and downloads.

import { kindName, placeOf } from "./alerts.js";
import { el } from "./dom.js";

const TOKEN_KEY = "packwatch token";
const SILENCES = [[3600, "1 hour"], [86400, "1 day"], [604800, "7 days"], [2592000, "30 days"]];
const USUAL_SILENCE_S = 604800;
const DOWNLOADS = [
  ["report.html", "Report"],
  ["history.csv", "History (CSV)"],
  ["daily.csv", "Daily record (CSV)"],
  ["alerts.csv", "Alerts (CSV)"],
  ["cell.json", "Learned cell file"],
];
const STAYS = "It stays on the page and stops notifying, unless it gets worse.";

/** An address that came with a user name and password cannot be fetched as it stands. */
export function apiUrl(path) {
  return new URL(`api/v1/${path}`, location.origin + location.pathname);
}

export class Actions {
  /** `onDone` is called after each command that was carried out. */
  constructor(onDone) {
    this.onDone = onDone;
  }

  forAlert(pack, alert) {
    const name = `${placeOf(alert)}: ${kindName(alert).toLowerCase()}`;
    // With the time of its raising, a click cannot hit a worse alert that has taken its place meanwhile.
    const picked = { cell: alert.cell ?? 0, kind: alert.kind, raised_s: alert.raised_s };
    const button = (verb, action, words) => this.#button(verb, pack, { ...picked, action }, name, words);
    return el(
      "div.choices",
      alert.mark
        ? button("Notify again", "resume", "This takes back its acknowledgement or silence.")
        : [button("Acknowledge", "ack", STAYS), button("Silence", "silence", `${STAYS} That holds even if it clears and returns.`)],
      alert.cell && this.forCell(pack, alert.cell),
    );
  }

  forCell(pack, cell) {
    const words = "packwatch forgets what it has learned of this cell, closes its alerts as repaired and marks the day. This cannot be undone.";
    return this.#button("Record as replaced", pack, { action: "replaced", cell }, `Cell ${cell} is a new cell`, words);
  }

  forPack(pack) {
    const words = "packwatch forgets what it has learned of every cell, closes all alerts as repaired and marks the day. This cannot be undone.";
    const link = ([file, text]) => el("a", { href: apiUrl(`packs/${pack.pack}/${file}`), download: "" }, text);
    return el(
      "div.bar",
      el("div.downloads", el("h2", "Download"), DOWNLOADS.map(link)),
      pack.condition !== "retired" && el("div.choices", this.#button("Record the whole pack as replaced", pack, { action: "replaced" }, "All cells are new", words)),
    );
  }

  #button(verb, pack, request, title, words) {
    return el("button", { onclick: () => this.#confirm(verb, pack.pack, request, title, words) }, verb);
  }

  #confirm(verb, pack, request, title, words) {
    const option = ([seconds, text]) => el("option", { value: seconds, selected: seconds === USUAL_SILENCE_S ? "" : null }, text);
    const span = request.action === "silence" && el("select", SILENCES.map(option));
    const note = el("input", { maxlength: 500, autocomplete: "off" });
    const token = el("input", { type: "password", autocomplete: "off", required: "" });
    const hint = el("small.muted", "PACKWATCH_TOKEN, or else what the file “token” in the service’s state directory holds. This browser keeps it.");
    const tokenField = el("label", "Token", token, hint);
    const refusal = el("p.refusal", { role: "alert" });
    const submit = el("button", { type: "submit" }, verb);
    const buttons = el("div.choices", el("button", { type: "button", onclick: () => dialog.close() }, "Cancel"), submit);
    const form = el("form", el("h2", title), el("p", words), span && el("label", "For", span), el("label", "Note (optional)", note), tokenField, refusal, buttons);
    const dialog = el("dialog", { "aria-label": title }, form);
    token.value = keptToken();
    tokenField.hidden = token.value !== "";
    dialog.onclose = () => dialog.remove();
    form.onsubmit = async (event) => {
      event.preventDefault();
      submit.disabled = true;
      const body = { ...request, note: note.value.toWellFormed?.() ?? note.value, for_s: span ? Number(span.value) : undefined };
      const { status, error } = await post(`packs/${pack}/commands`, body, token.value.trim());
      submit.disabled = false;
      refusal.textContent = error ?? "";
      if (status) keptToken(status === 403 ? "" : token.value.trim());
      if (status === 403) tokenField.hidden = false;
      if (error) return;
      dialog.close();
      this.onDone();
    };
    document.body.append(dialog);
    dialog.showModal();
  }
}

async function post(path, body, token) {
  if (!/^[ -~]+$/.test(token)) return { status: 403, error: "That is not the service's token." };
  try {
    const headers = { "Content-Type": "application/json", "X-Packwatch-Token": token };
    const response = await fetch(apiUrl(path), { method: "POST", headers, body: JSON.stringify(body) });
    return { status: response.status, error: (await response.json()).error };
  } catch {
    return { error: "The service does not answer. Once it is back, the page shows whether this was done." };
  }
}

/** Reads it, or sets it first. A browser may forbid storage, and then asks each time. */
function keptToken(token) {
  try {
    if (token !== undefined) localStorage.setItem(TOKEN_KEY, token);
    return localStorage.getItem(TOKEN_KEY) ?? "";
  } catch {
    return "";
  }
}
