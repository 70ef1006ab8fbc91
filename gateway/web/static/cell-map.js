// The map of cells. Colour shows the distance from the pack's median; the number and an arrow say it too.

import { icon, isSerious, kindName, stillOpen } from "./alerts.js";
import { el } from "./dom.js";
import { compare, scaled } from "./figures.js";
import { UNKNOWN, fixed, median, quantity } from "./format.js";

/** The share of a figure's `far` from which a cell gets an arrow. */
const STANDS_OUT = 0.4;

export function cellMap(pack, key, chosen, pick) {
  const figure = compare(pack, key);
  const open = stillOpen(pack.alerts).filter(isSerious);
  // People look for the SOC itself; a cell gets a colour only once its offset is known.
  const isSoc = key === "soc_offset";
  const [shown, unit] = isSoc ? [scaled(pack.cells.soc, 100), "%"] : [figure.values, figure.unit];
  const centre = isSoc ? median(shown) : figure.centre;

  const cell = (value, index) => {
    const number = index + 1;
    const alerts = open.filter((alert) => alert.cell === number);
    const lean = value == null || figure.values[index] == null ? 0 : (value - centre) / figure.far;
    const arrow = Math.abs(lean) < STANDS_OUT ? "" : lean < 0 ? "↓" : "↑";
    const words = [`Cell ${number}: ${quantity(value, unit, figure.decimals)}`, ...alerts.map(kindName)].join(". ");
    return el(
      `button.cell.${value == null ? UNKNOWN : lean < 0 ? "low" : "high"}`,
      {
        title: words,
        "aria-label": words,
        "aria-pressed": number === chosen,
        "data-alert": alerts[0]?.severity,
        style: { "--lean": Math.min(Math.abs(lean), 1).toFixed(2) },
        onclick: () => pick(number),
      },
      el("small", number, alerts.length ? icon(alerts[0].severity) : null),
      el("span", value == null ? "?" : fixed(value, figure.decimals), arrow),
    );
  };

  const far = fixed(figure.far, figure.relative ? figure.decimals : key === "voltage_v" ? 1 : 0);
  const scale = el("span", `↓ −${far}`, el("i.ramp"), `↑ +${far} ${figure.unit} from the median`);
  return el(
    figure.highIsBad ? "div.high-is-bad" : "div.low-is-bad",
    el("div.map", { style: { "--columns": columnsFor(shown.length) } }, shown.map(cell)),
    el(
      "p.key.muted",
      el("span", `${figure.name} in ${unit}. Choose a cell for its history.`),
      figure.centre == null ? `Comparing the cells takes ${figure.needs}.` : scale,
    ),
  );
}

/** On a wide screen: rows of 16 or fewer, as even as they can be. */
function columnsFor(count) {
  return Math.max(Math.ceil(count / Math.ceil(count / 16)), 8);
}
