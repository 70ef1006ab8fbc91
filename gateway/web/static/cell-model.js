// What the pack has taught of its cell, what it has not, and what would teach it.

import { icon } from "./alerts.js";
import { el } from "./dom.js";

export function cellModel({ basis, learned, unknown, problem }) {
  const remarks = (title, condition, sentences) =>
    sentences.length ? el("div", el("h3", title), el("ul.remarks", sentences.map((text) => el("li", icon(condition), text)))) : null;
  return [
    el("h2", "The cell model"),
    el("p", problem ?? basis),
    el("div.columns", remarks("Learned from this pack", "ok", learned), remarks("Not known yet", "info", unknown)),
  ];
}
