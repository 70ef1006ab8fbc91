// The pack's key figures, a tile each.

import { el } from "./dom.js";
import { weakestHealth } from "./figures.js";
import { UNKNOWN, decimalsFor, duration, estimate, fixed, kilo, percent, plusMinus, quantity, times } from "./format.js";

export function tiles(state) {
  const all = [charge, health, state.series > 1 && balance, load, power, temperature];
  return el("dl.tiles", all.filter(Boolean).map((make) => tile(...make(state))));
}

function tile(label, value, aside, ...details) {
  return el(
    "div.tile",
    el("dt", label),
    el(value === UNKNOWN ? "dd.value.unknown" : "dd.value", value, value !== UNKNOWN && aside ? [" ", el("small", aside)] : null),
    details.filter(Boolean).map((detail) => el("dd", detail)),
  );
}

function charge(state) {
  return [
    "State of charge",
    percent(state.soc),
    plusMinus(times(state.soc_sigma, 100), 1),
    state.bms_soc != null && `The BMS says ${percent(state.bms_soc)}`,
    state.usable_energy_wh != null && `${kilo(state.usable_energy_wh, "Wh")} usable`,
  ];
}

function health(state) {
  const { soh, capacity_ah: capacity, capacity_sigma_ah: sigma, usable_capacity_ah: usable, series } = state;
  const weakest = weakestHealth(state);
  if (capacity == null) return ["Health", UNKNOWN, "", "Takes a deep charge or discharge"];
  const decimals = decimalsFor(capacity);
  if (soh == null) return ["Capacity", quantity(capacity, "Ah", decimals), plusMinus(sigma, decimals), "Health takes the nameplate capacity"];
  return [
    series > 1 ? "Health, median cell" : "Health",
    percent(soh),
    "of nominal",
    estimate(capacity, sigma, "Ah", decimals),
    weakest != null ? `Weakest cell ${percent(weakest)}` : series > 1 && usable != null && `${quantity(usable, "Ah", decimals)} usable`,
  ];
}

function balance({ soc_spread: spread, voltage_spread_v: volts, balancing_gain_ah: gain }) {
  return [
    "SOC spread",
    fixed(times(spread, 100), 1),
    "points",
    volts != null && `${quantity(1000 * volts, "mV", 0)} between cells`,
    gain >= 0.005 && `Balancing gains ${quantity(gain, "Ah", gain < 1 ? 2 : 1)}`,
  ];
}

function load({ current_a: amps, voltage_v: volts, time_to_empty_s: empty, time_to_full_s: full }) {
  const decimals = Math.min(decimalsFor(amps), 2);
  const flows = amps != null && Number(amps.toFixed(decimals)) !== 0;
  return [
    "Current",
    quantity(amps == null ? null : Math.abs(amps), "A", decimals),
    flows ? (amps > 0 ? "in" : "out") : "at rest",
    volts != null && `at ${quantity(volts, "V", decimalsFor(volts) + 1)}`,
    empty != null ? `Empty in ${duration(empty)}` : full != null && `Full in ${duration(full)}`,
  ];
}

function power(state) {
  const limit = state.series > 1 && state.discharge_power_cell;
  return [
    "Power for 10 s",
    kilo(state.discharge_power_w, "W"),
    "out",
    state.charge_power_w != null && `${kilo(state.charge_power_w, "W")} in`,
    limit && `Cell ${limit} sets the limit`,
    state.discharge_power_w == null && "Needs the pack's current limit",
  ];
}

function temperature({ temperature_min_c: low, temperature_max_c: high }) {
  const differ = fixed(low) !== fixed(high);
  return ["Temperature", quantity(high, "°C", 0), differ && "warmest", differ && `${quantity(low, "°C", 0)} coolest`];
}
