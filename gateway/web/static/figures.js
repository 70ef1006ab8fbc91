// The figures by which cells are compared, and how each is shown.
//
// `scale` turns the API's unit into `unit`. `far` is the distance from the pack's median that gets the map's
// strongest colour, in `unit`, or with `relative` as a share of the median. It is fixed, so that a healthy pack
// looks calm. `needs` says what the data must hold before the figure is known.

import { decimalsFor, median, times } from "./format.js";

export const FIGURES = {
  soc_offset: {
    name: "SOC",
    title: "SOC against the pack's median",
    unit: "points",
    scale: 100,
    decimals: 1,
    far: 8,
    sigma: "soc_offset_sigma",
    needs: "a stretch where voltage tells the cells' SOCs apart",
  },
  capacity_ah: {
    name: "Capacity",
    unit: "Ah",
    scale: 1,
    far: 0.12,
    relative: true,
    sigma: "capacity_sigma_ah",
    needs: "a deep charge or discharge",
  },
  resistance_ohm: {
    name: "Resistance",
    unit: "mΩ",
    scale: 1000,
    far: 0.5,
    relative: true,
    sigma: "resistance_sigma_ohm",
    needs: "changes of load",
  },
  self_discharge_per_day: {
    name: "Self-discharge",
    title: "Self-discharge beyond the pack's median",
    unit: "% a day",
    scale: 100,
    decimals: 2,
    far: 1,
    sigma: "self_discharge_sigma_per_day",
    needs: "days of data",
  },
  voltage_v: { name: "Voltage", unit: "V", scale: 1, decimals: 3, far: 0.1, needs: "a valid reading" },
  temperature_c: { name: "Temperature", unit: "°C", scale: 1, decimals: 1, far: 10, needs: "a probe" },
};

/** One figure of every cell in a report, in the unit shown. */
export function compare(report, key) {
  const figure = FIGURES[key];
  const values = scaled(report.cells[key], figure.scale);
  const centre = median(values);
  return {
    ...figure,
    title: figure.title ?? figure.name,
    values,
    centre,
    sigmas: figure.sigma && scaled(report.cells[figure.sigma], figure.scale),
    decimals: figure.decimals ?? decimalsFor(centre),
    far: figure.relative ? figure.far * centre : figure.far,
    empty: `Unknown: this takes ${figure.needs}.`,
  };
}

export function scaled(values, factor) {
  return values.map((value) => times(value, factor));
}
