"""Seeded packs as owners have them: an unknown make, part worn, with cheap sensors and weeks of use."""

from dataclasses import dataclass

import numpy as np

from benchmarks.trial import plant as p
from benchmarks.trial.duties import DAY_S, HOUR, STEPS, driving_day, household_day
from benchmarks.trial.makes import draw_bms, draw_builds, draw_design, read_electrodes
from cell_agent.samples import Samples

START_S = 1_743_984_000.0
FADE_PER_DAY = 0.02 / 365
FAULT_SIZES = {
    "low_capacity": (0.08, 0.15),
    "high_resistance": (1.2, 2.5),
    "self_discharge": (0.003, 0.015),
    "imbalance": (0.06, 0.1),
}


@dataclass(frozen=True)
class Fault:
    cell: int
    kind: str
    size: float
    by: str
    """What a weak cell has lost: lithium or area."""
    day: int

    def plant(self, build):
        cell = build[self.cell - 1]
        if self.kind == "low_capacity" and self.by == "lithium":
            cell[p.INVENTORY] -= self.size
        elif self.kind == "low_capacity":
            cell[[p.NEGATIVE, p.POSITIVE, p.INVENTORY]] *= 1 - self.size
            cell[p.SLOWNESS] /= 1 - self.size
        elif self.kind == "high_resistance":
            cell[p.LINK] += self.size
        elif self.kind == "self_discharge":
            cell[p.LEAK] += self.size


@dataclass(frozen=True)
class Pack:
    seed: int
    chemistry: str
    nameplate_ah: float
    about: str
    samples: Samples
    soc: np.ndarray
    capacity_ah: np.ndarray
    """Of each cell, at the end."""
    faults: list[Fault]


def draw_pack(seed, electrodes=None, days=42, faults=None, ageing=lambda day, design, build: FADE_PER_DAY):
    """Even seeds are LFP racks. Odd ones are cars, one in four of them LFP. Every third pack is healthy.

    `ageing` gives the lithium that the cells lose on a day, as a fraction of the nameplate.
    """
    random, is_rack = np.random.default_rng(seed), seed % 2 == 0
    chemistry = "lfp" if is_rack or seed % 8 == 7 else "nmc"
    cells = int(random.choice([8, 15, 16, 16] if is_rack else [24, 41]))
    nameplate_ah = float(random.choice([100, 230, 280, 314] if is_rack else [60, 120, 180]))
    design, new = draw_design(chemistry, read_electrodes(electrodes), random)
    bms = draw_bms(chemistry == "lfp", is_rack, nameplate_ah, random)
    build, drawn = draw_builds(new, cells, random), _draw_faults(seed, cells, random)
    faults = drawn if faults is None else faults
    time_s, *truth, soc, capacity = _live(design, bms, build, faults, is_rack, days, ageing, random)
    samples = _read(time_s, *truth, nameplate_ah, is_rack, random)
    balancer = ("no", "passive", "active")[bms.balancer]
    about = f"{cells}s {chemistry} {'rack' if is_rack else 'car'}, {balancer} balancer"
    return Pack(seed, chemistry, nameplate_ah, about, samples, soc, capacity * nameplate_ah, faults)


def _draw_faults(seed, cells, random):
    kinds = random.choice(list(FAULT_SIZES), 2, replace=False).tolist() if seed % 3 else []
    return [
        Fault(
            cell + 1,
            kind,
            random.uniform(*FAULT_SIZES[kind]),
            str(random.choice(["lithium", "area"])),
            int(random.integers(7, 15)) if kind == "self_discharge" else 0,
        )
        for kind, cell in zip(kinds, random.choice(cells, 2, replace=False).tolist(), strict=False)
    ]


def _first_state(design, build, faults, random):
    """The pack was last balanced at the top, and has since been discharged."""
    below_top = np.abs(random.normal(0, 0.004, len(build))) + 0.3
    for fault in faults:
        if fault.day == 0:
            fault.plant(build)
        below_top[fault.cell - 1] += fault.size * (fault.kind == "imbalance")
    state = np.zeros((len(build), p.STATES))
    state[:, p.LITHIUM] = p.ends(design, build)[1] - below_top
    state[:, p.VOLTAGE] = 3.3 if design.full_v < 4 else 3.8
    return state


def _live(design, bms, build, faults, is_rack, days, ageing, random):
    """Time, C-rate, volts, temperature and SOC in the rows that are logged, and the last capacities."""
    state, control = _first_state(design, build, faults, random), np.zeros(3)
    every = int(random.choice([6, 12])) if is_rack else 2
    sun, use, mean_c = random.choice([0.13, 0.25, 0.35]), random.uniform(0.9, 1.6), random.uniform(10, 26)
    sleeps_charging, top_up_days = random.random() < 0.3, random.integers(7, 15)
    daily_c, parts, soc = (2 if is_rack else 5) * np.sin(2 * np.pi * (HOUR / 24 - 0.35)), [], 0.7
    for day in range(days):
        for fault in faults:
            if fault.day == day > 0:
                fault.plant(build)
        lost = ageing(day, design, build)
        build[:, p.INVENTORY] -= lost
        state[:, p.LITHIUM] -= lost
        empty, full = p.ends(design, build)
        demand = household_day(sun, use, random) if is_rack else driving_day(soc, random)
        if is_rack and day % top_up_days == 4:  # the inverter fills the pack from the grid
            demand[STEPS // 3 : 3 * STEPS // 4] = 0.15
        ambient_c = mean_c + 6 * np.sin(day / 58) + daily_c
        c_rate, *rest = p.run(design, bms, build, state, control, empty, full, demand, ambient_c, every)
        time_s = day * DAY_S + (np.arange(len(c_rate)) + 1) * every * p.STEP_S
        unlogged = sleeps_charging & (demand[every - 1 :: every] > 0) & (time_s % DAY_S < 7 * 3600)
        awake = is_rack | (np.convolve((c_rate != 0) & ~unlogged, np.ones(13), "same") > 0)
        if random.random() < 0.07:  # the logger is down
            begin = random.integers(len(awake))
            awake[begin : begin + random.integers(len(awake) // 2)] = False
        parts.append([array[awake] for array in (time_s, c_rate, *rest)])
        soc = rest[-1][-1].mean()
    return *map(np.concatenate, zip(*parts, strict=True)), full - empty


def _read(time_s, c_rate, volts, celsius, nameplate_ah, is_rack, random):
    """As a cheap BMS does, with two probes, and in some racks a dead band."""
    cells = volts.shape[1]
    read = c_rate * random.normal(1, 0.008) + random.normal(0, 0.001) + random.normal(0, 0.001, len(c_rate))
    if is_rack and random.random() < 0.3:
        read[np.abs(read) < 0.006] = 0
    volts = volts + random.normal(0, 0.0012, cells) + random.normal(0, 0.0006, volts.shape)
    probes = np.array([cells // 8, cells // 2])[np.arange(cells) * 2 // cells]
    celsius = np.ascontiguousarray(celsius[:, probes].round(1))
    return Samples(START_S + time_s, (read * nameplate_ah).round(1), volts.round(3), celsius)
