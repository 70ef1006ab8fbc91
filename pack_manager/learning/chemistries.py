"""What is known of a cell from its chemistry alone: its voltages, and a family of possible OCV curves."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from cell_agent.library import load_cell
from cell_agent.model import CellModel
from cell_agent.samples import Floats

_ENDS = np.array([0, 0.002, 0.005, 0.009, 0.014, 0.02, 0.028, 0.038, 0.05, 0.064])
_BEYOND = np.array([0.004, 0.012, 0.03, 0.06, 0.12, 0.25])
KNOTS = np.round([*-_BEYOND[::-1], *_ENDS, *np.linspace(0.08, 0.92, 43), *(1 - _ENDS[::-1]), *1 + _BEYOND], 4)
"""The SOCs at which a learned curve has its entries. They crowd where knees lie."""

# Columns of electrodes.csv.
GRAPHITES = ("graphite_mohtat2020", "graphite_ai2020", "graphite_ecker2015")
WITH_SILICON = (*GRAPHITES, "graphite_siox_chen2020")
LFP_GRAPHITES = (*GRAPHITES, *["graphite_a123"] * 3)
"""Half are that of a whole commercial cell, whose steps are softer than a laboratory electrode's."""
LAYERED_OXIDES = ("nmc_mohtat2020", "nmc_chen2020", "nca_kim2011", "nco_ecker2015", "lco_ai2020")

YOUNG_CURVES, WORN_CURVES = 600, 60
WORN_HEALTH, WORN_WEIGHT = (0.65, 0.9), 0.08
"""The lithium that a worn cell has left, and the prior probability of such a cell."""
NEGATIVE_AT_FULL = (0.68, 0.92)
"""How much of the negative electrode a full cell uses. Makers leave a margin, and lost lithium widens it."""
POSITIVE_AT_EMPTY = (0.72, 0.97)
WHOLE_CELL_WEIGHT = 0.15
"""The prior probability of the built-in cells' curves, against those built from electrodes."""
SOFT_TOPS, TAIL_SOC, TAIL_FROM_V = 0.12, (0.01, 0.1), 3.36
"""This fraction of LFP cells has a blended positive electrode, which holds charge above the plateau."""
STEEPEST_BEYOND_V = 10.0

Profile = tuple[tuple[float, ...], tuple[float, ...]]
"""SOCs, and a value at each."""
SLOPED: Profile = ((0, 0.1, 0.25, 0.5, 0.7, 1), (1, 0.6, 0.5, 0.1, 0.15, 0))
FLAT: Profile = ((0.85, 0.95), (1, 0))


@dataclass(frozen=True)
class Chemistry:
    name: str
    """Also that of its built-in cell."""
    label: str
    usual: float
    """How common it is, for `--cell auto`. At 0, its voltages cannot be told from another's."""
    empty_v: float
    full_v: float
    """At rest after a usual charge."""
    hysteresis_v: float
    negative_fraction: Profile = SLOPED
    """How much of the OCV's slope is the negative electrode's, and so moves when lithium is lost."""
    negatives: tuple[str, ...] = ()
    positives: tuple[str, ...] = ()
    relatives: tuple[str, ...] = ()
    """Further built-in cells whose curves belong to the family."""
    shows_below_v: float = np.inf
    """Above this, a more common chemistry gives the same voltages."""

    @property
    def cell(self) -> CellModel:
        return load_cell(self.name)


CHEMISTRIES = {
    chemistry.name: chemistry
    for chemistry in (
        Chemistry("nmc", "NMC or another 4.2 V chemistry", 0.5, 3.0, 4.19, 0.005,
                  SLOPED, WITH_SILICON, LAYERED_OXIDES, ("nca",)),
        Chemistry("lfp", "LFP", 0.46, 2.5, 3.6, 0.017, FLAT, LFP_GRAPHITES, ("lfp_prada2013",)),
        Chemistry("nca", "NCA", 0.0, 2.5, 4.19, 0.007, SLOPED, WITH_SILICON, ("nca_kim2011", "nmc_chen2020")),
        Chemistry("lto", "lithium titanate (LTO)", 0.03, 1.8, 2.7, 0.005, ((0, 0.05), (1, 0))),
        Chemistry("sodium-ion", "sodium-ion", 0.01, 1.7, 3.95, 0.015, shows_below_v=2.9),
    )
}  # fmt: skip


def likeliest_at(voltage_v: float) -> Chemistry:
    """By one voltage, which may be under load: the chemistry that spends most of its charge near it."""
    soc, near_v = np.linspace(0, 1, 201), 0.08

    def chance(chemistry: Chemistry) -> float:
        sigmas = (chemistry.cell.ocv(soc) - voltage_v) / near_v
        return chemistry.usual * float(np.mean((1 + sigmas**2 / 9) ** -5))

    return max(CHEMISTRIES.values(), key=chance)


@dataclass(frozen=True)
class Family:
    """OCV curves on `KNOTS`, each with SOC 0 at the empty voltage and 1 at the full one."""

    ocv_v: Floats
    """(curves, knots)"""
    weight: Floats
    health: Floats
    """The capacity that goes with each curve, as a fraction of the usual one."""


@cache
def family_of(chemistry: Chemistry) -> Family:
    random = np.random.default_rng(0)
    pairs = [(negative, positive) for negative in chemistry.negatives for positive in chemistry.positives]
    young, worn = (pairs * (count // max(len(pairs), 1)) for count in (YOUNG_CURVES, WORN_CURVES))
    health = random.uniform(*WORN_HEALTH, len(worn))
    groups = (
        [_pair_up(chemistry, *pair, 1.0, random) for pair in young],
        [_pair_up(chemistry, *pair, left, random) for pair, left in zip(worn, health, strict=True)],
        [stretched(load_cell(name), chemistry)[0] for name in (chemistry.name, *chemistry.relatives)],
    )
    shares = 1 - WORN_WEIGHT - WHOLE_CELL_WEIGHT, WORN_WEIGHT, WHOLE_CELL_WEIGHT
    weight = np.array(
        [share / len(group) for share, group in zip(shares, groups, strict=True) for _ in group]
    )
    health = np.concatenate([np.ones(len(young)), health, np.ones(len(groups[2]))])
    return Family(np.array([curve for group in groups for curve in group]), weight / weight.sum(), health)


def extended(ocv_v: Floats) -> Floats:
    """Beyond empty and full a curve goes straight on, so that a voltage out there still says where it is."""
    ocv_v, first, last = ocv_v.copy(), len(_BEYOND), -len(_BEYOND) - 1
    for end, inner, outside in ((first, first + 3, slice(first)), (last, last - 3, slice(last + 1, None))):
        slope_v = min((ocv_v[end] - ocv_v[inner]) / (KNOTS[end] - KNOTS[inner]), STEEPEST_BEYOND_V)
        ocv_v[outside] = ocv_v[end] + slope_v * (KNOTS[outside] - KNOTS[end])
    return ocv_v


def stretched(cell: CellModel, chemistry: Chemistry) -> tuple[Floats, float]:
    """A cell's curve as it runs between the chemistry's voltages, and the SOC that this spans."""
    ocv_v = cell.ocv(KNOTS)
    empty, full = np.interp([chemistry.empty_v, chemistry.full_v], ocv_v, KNOTS)
    return extended(np.interp(empty + KNOTS * (full - empty), KNOTS, ocv_v)), float(full - empty)


def _pair_up(
    chemistry: Chemistry, negative: str, positive: str, health: float, random: np.random.Generator
) -> Floats:
    """A cell's curve, for a random balance of two electrodes. x and y are their stoichiometries."""
    axis, negative_v, positive_v = (_electrodes()[column] for column in ("x", negative, positive))
    x_full, y_empty = health * random.uniform(*NEGATIVE_AT_FULL), random.uniform(*POSITIVE_AT_EMPTY)
    y_full = np.interp(-chemistry.full_v - np.interp(x_full, axis, negative_v), -positive_v, axis)
    x_empty = np.interp(chemistry.empty_v - np.interp(y_empty, axis, positive_v), -negative_v, axis)
    x, y = x_empty + KNOTS * (x_full - x_empty), y_empty + KNOTS * (y_full - y_empty)
    ocv_v = extended(np.interp(y, axis, positive_v) - np.interp(x, axis, negative_v))
    if chemistry.negative_fraction is FLAT and random.random() < SOFT_TOPS:
        tail = random.uniform(*TAIL_SOC) * np.clip(
            (ocv_v - TAIL_FROM_V) / (chemistry.full_v - TAIL_FROM_V), 0, None
        )
        ocv_v = extended(np.interp(KNOTS, (KNOTS + tail) / (1 + np.interp(1, KNOTS, tail)), ocv_v))
    return ocv_v


@cache
def _electrodes() -> dict[str, Floats]:
    header, *rows = (Path(__file__).parent / "electrodes.csv").read_text().splitlines()
    return dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T, strict=True))
