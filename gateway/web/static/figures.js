// The figures by which cells are compared, and how each is shown.
//
// `scale` turns the API's unit into `unit`. `far` is the distance from the pack's median that gets the map's
// strongest colour, in `unit`, or with `relative` as a share of the median. It is fixed, so that a healthy pack
// looks calm. `highIsBad` turns the colours round, so that orange is always the side to worry about.
// `isOffset` means that the figure is itself a distance from the median. `needs` says what the data must hold
// before the figure is known.

import { decimalsFor, estimate, median, times } from "./format.js";

export const FIGURES = {
  soc_offset: {
    name: "SOC",
    title: "SOC against the median",
    unit: "points",
    scale: 100,
    decimals: 1,
    far: 8,
    isOffset: true,
    sigma: "soc_offset_sigma",
    needs: "time at a SOC where voltage tells cells apart",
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
    highIsBad: true,
    relative: true,
    sigma: "resistance_sigma_ohm",
    needs: "changes of load",
  },
  self_discharge_per_day: {
    name: "Self-discharge",
    title: "Extra self-discharge",
    unit: "% a day",
    scale: 100,
    decimals: 2,
    far: 1,
    isOffset: true,
    highIsBad: true,
    sigma: "self_discharge_sigma_per_day",
    needs: "days of data",
  },
  voltage_v: { name: "Voltage", unit: "V", scale: 1, decimals: 3, far: 0.1, needs: "a valid reading" },
  temperature_c: { name: "Temperature", unit: "°C", scale: 1, decimals: 1, far: 10, highIsBad: true, needs: "a probe" },
};

/** One figure of every cell in a report, in the unit shown. */
export function compare(report, key) {
  const figure = FIGURES[key];
  const values = scaled(report.cells[key], figure.scale);
  const middle = median(values);
  const centre = figure.isOffset && middle != null ? 0 : middle;
  return {
    ...figure,
    title: figure.title ?? figure.name,
    values,
    centre,
    sigmas: figure.sigma && scaled(report.cells[figure.sigma], figure.scale),
    decimals: figure.decimals ?? (centre == null ? undefined : decimalsFor(centre)),
    far: figure.relative ? figure.far * centre : figure.far,
    empty: `Unknown: this takes ${figure.needs}.`,
  };
}

/** One figure of one cell, in words. */
export function cellFigure(report, key, cell) {
  const { values, sigmas, unit, decimals } = compare(report, key);
  return estimate(values[cell - 1], sigmas?.[cell - 1], unit, decimals);
}

/** The weakest cell's share of the nominal capacity, if it is far enough below the median's to be worth saying. */
export function weakestHealth({ soh, capacity_ah: capacity, ageing_loss_ah: loss }) {
  if (soh == null || !loss) return null;
  const weakest = 1 - (loss * soh) / capacity;
  return soh - weakest >= 0.03 ? weakest : null;
}

export function scaled(values, factor) {
  return values.map((value) => times(value, factor));
}
