"""Draws a make of cell, the cells of a worn pack, and its BMS."""

from pathlib import Path

import numpy as np
import pandas as pd

import pack_manager.learning
from benchmarks.trial import plant as p

USUAL_ELECTRODES = [
    "graphite_mohtat2020",
    "graphite_ai2020",
    "lfp_prada2013",
    "nmc_mohtat2020",
    "nmc_chen2020",
]


def read_electrodes(path=None):
    """Potentials over the column x, in columns whose names start with graphite, lfp or nmc."""
    if path:
        return pd.read_csv(path)
    return pd.read_csv(Path(pack_manager.learning.__file__).with_name("electrodes.csv"))[
        ["x", *USUAL_ELECTRODES]
    ]


def draw_design(chemistry, electrodes, random):
    """A make, and the build of a new cell."""
    between, lfp, axis = random.uniform, chemistry == "lfp", p.STOICHIOMETRY

    def curve(material):
        name = random.choice([name for name in electrodes if name.startswith(material)])
        walls_v = np.exp(-axis / 0.002) - np.exp((axis - 1) / 0.002)
        return np.minimum.accumulate(np.interp(axis, electrodes.x, electrodes[name])) + walls_v

    design = p.Design(
        curve("graphite"),
        curve(chemistry),
        *((2.5, 3.6) if lfp else (3.0, 4.2)),
        ohmic=between(0.03, 0.07),
        transfer=between(0.015, 0.04),
        electrolyte=between(0.015, 0.04),
        slow=between(0.01, 0.05),
        slow_s=between(3000, 15000),
        negative_s=between(1500, 6000),
        positive_s=between(300, 1200) if lfp else between(800, 3000),
        activation_k=between(3000, 5000),
        hysteresis_v=between(0.008, 0.016) if lfp else between(0.001, 0.004),
        graphite_hysteresis_v=between(0.002, 0.005),
        hysteresis_rate=between(8, 30),
    )
    x_full, y_empty = between(0.74, 0.88), between(0.80, 0.92)
    y_full = np.interp(-design.full_v - np.interp(x_full, axis, design.negative_v), -design.positive_v, axis)
    x_empty = np.interp(
        design.empty_v - np.interp(y_empty, axis, design.positive_v), -design.negative_v, axis
    )
    new = np.zeros(p.BUILD)
    new[p.NEGATIVE], new[p.POSITIVE], new[p.SLOWNESS] = 1 / (x_full - x_empty), 1 / (y_empty - y_full), 1
    new[p.INVENTORY] = x_full * new[p.NEGATIVE] + y_full * new[p.POSITIVE]
    return design, new


def draw_bms(lfp, is_rack, nameplate_ah, random):
    balancer = int(random.choice([p.NO_BALANCER, p.PASSIVE, p.PASSIVE, p.ACTIVE if is_rack else p.PASSIVE]))
    return p.Bms(
        charge_v=random.uniform(3.45, 3.55) if lfp else random.uniform(4.05, 4.18),
        cell_high_v=3.63 if lfp else 4.2,
        cell_low_v=2.9 if lfp else 3.2,
        reserve=float(random.choice([0.0, 0.1, 0.2])),
        absorption_s=random.uniform(1200, 5400),
        balancer=balancer,
        balance_c_rate=(1.0 if balancer == p.ACTIVE else 0.06) / nameplate_ah,
        balance_above_v=3.42 if lfp else 4.03,
        sense_drop_v=0.004 if balancer == p.ACTIVE else 0.001,
    )


def draw_builds(new, cells, random):
    """Up to 15 % worn, mostly by lost lithium, and warmest in the middle."""
    worn, build = random.uniform(-0.03, 0.15), np.tile(new, (cells, 1))
    build[:, [p.NEGATIVE, p.POSITIVE, p.INVENTORY]] *= random.normal(1 - worn / 3, 0.007, (cells, 1))
    build[:, p.INVENTORY] -= worn * 2 / 3 + random.normal(0, 0.006, cells)
    build[:, p.SLOWNESS] = random.normal(1 + 2 * worn, 0.03, cells)
    build[:, p.LINK], build[:, p.LEAK] = random.normal(0, 0.06, cells), random.uniform(0.0003, 0.0006, cells)
    build[:, p.WARMER] = random.uniform(1, 4) * np.sin(np.linspace(0, np.pi, cells))
    return build
