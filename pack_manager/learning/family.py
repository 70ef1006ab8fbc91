"""The OCV curves that a cell of some chemistry may have, built from pairs of measured electrodes.

x and y are the stoichiometries of the negative and of the positive electrode.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from cell_agent.library import load_cell
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from pack_manager.learning.chemistries import FLAT, Chemistry

_ENDS = np.array([0, 0.002, 0.005, 0.009, 0.014, 0.02, 0.028, 0.038, 0.05, 0.064])
_BEYOND = np.array([0.004, 0.012, 0.03, 0.06, 0.12, 0.25])
KNOTS = np.round([*-_BEYOND[::-1], *_ENDS, *np.linspace(0.08, 0.92, 43), *(1 - _ENDS[::-1]), *1 + _BEYOND], 4)
"""The SOCs at which a learned curve has its entries. They crowd where knees lie."""

YOUNG_CURVES, WORN_CURVES = 400, 40
WORN_HEALTH, WORN_WEIGHT = (0.65, 0.9), 0.08
"""The lithium that a worn cell has left, and the prior probability of such a cell."""
WHOLE_CELL_WEIGHT = 0.1
"""The prior probability of the built-in cells' curves, against those built from electrodes."""

# A cell's balance is two fractions: how much of the negative electrode it fills when full, and how much of
# the positive one it leaves unfilled when empty. Makers leave a margin, and lost lithium widens both.
LEAST_BALANCE, MOST_BALANCE = np.array([0.70, 0.06]), np.array([0.90, 0.32])
BALANCE_SIGMA = np.array([0.03, 0.05])
"""Each curve stands for the balances around its own."""
LITHIATED_V = 3.3
"""A positive electrode is full of lithium at this potential."""

SILICON, SPINEL = "graphite_siox_chen2020", "lmo_doyle1996"
TAIL_SOC, TAIL_FROM_V = 0.1, 3.36
"""A blend of LFP holds up to this much charge above the plateau."""
STEEPEST_BEYOND_V = 10.0

MODES = len(BALANCE_SIGMA)
Electrode = tuple[Floats, Floats]
"""Stoichiometries, and the potential at each."""


@dataclass(frozen=True)
class Family:
    """A Gaussian mixture of OCV curves on `KNOTS`, whose SOC runs from the empty voltage to the full."""

    ocv_v: Floats
    """(curves, knots)"""
    modes_v: Floats
    """(curves, `MODES`, knots) What one sigma of each part of the balance adds."""
    weight: Floats
    health: Floats
    """The capacity that goes with each curve, as a fraction of the usual one."""

    @classmethod
    def of_one(cls, ocv_v: Floats) -> "Family":
        return cls(ocv_v[None], np.zeros((1, MODES, len(KNOTS))), np.ones(1), np.ones(1))

    def mixed_with(self, other: "Family", weight: float) -> "Family":
        return Family(
            np.concatenate([self.ocv_v, other.ocv_v]),
            np.concatenate([self.modes_v, other.modes_v]),
            np.concatenate([(1 - weight) * self.weight, weight * other.weight]),
            np.concatenate([self.health, other.health]),
        )

    def soc_at(self, voltage_v: float) -> Floats:
        """On each curve."""
        high = np.clip((self.ocv_v < voltage_v).sum(axis=1), 1, len(KNOTS) - 1)
        low_v, high_v = (self.ocv_v[np.arange(len(high)), knot] for knot in (high - 1, high))
        part = np.clip((voltage_v - low_v) / np.maximum(high_v - low_v, 1e-9), 0, 1)
        return np.asarray(KNOTS[high - 1] + part * np.diff(KNOTS)[high - 1])

    def moments(self, weight: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of the OCV, for some probabilities of the curves."""
        likely, mean_v = np.flatnonzero(weight), weight @ self.ocv_v
        apart_v = np.concatenate([self.ocv_v[likely, None] - mean_v, self.modes_v[likely]], axis=1)
        rows = (apart_v * np.sqrt(weight[likely, None, None])).reshape(-1, len(KNOTS))
        return mean_v, rows.T @ rows


@cache
def family_of(chemistry: Chemistry) -> Family:
    whole, *relatives = (
        Family.of_one(stretched(load_cell(name), chemistry)[0])
        for name in (chemistry.name, *chemistry.relatives)
    )
    for count, relative in enumerate(relatives, 2):
        whole = whole.mixed_with(relative, 1 / count)
    if not chemistry.positives:
        return whole
    young = _built(chemistry, np.ones(YOUNG_CURVES))
    worn = _built(chemistry, np.linspace(*WORN_HEALTH, WORN_CURVES))
    return young.mixed_with(worn, WORN_WEIGHT).mixed_with(whole, WHOLE_CELL_WEIGHT)


def extended(ocv_v: Floats) -> Floats:
    """Beyond empty and full a curve goes straight on, so that a voltage out there still says where it is."""
    by_knot, first, last = ocv_v.T.copy(), len(_BEYOND), -len(_BEYOND) - 1
    for end, inner, outside in ((first, first + 3, slice(first)), (last, last - 3, slice(last + 1, None))):
        slope_v = np.minimum((by_knot[end] - by_knot[inner]) / (KNOTS[end] - KNOTS[inner]), STEEPEST_BEYOND_V)
        by_knot[outside] = by_knot[end] + np.multiply.outer(KNOTS[outside] - KNOTS[end], slope_v)
    return by_knot.T


def stretched(cell: CellModel, chemistry: Chemistry) -> tuple[Floats, float]:
    """A cell's curve as it runs between the chemistry's voltages, and the SOC that this spans."""
    ocv_v = cell.ocv(KNOTS)
    empty, full = np.interp([chemistry.empty_v, chemistry.full_v], ocv_v, KNOTS)
    return extended(np.interp(empty + KNOTS * (full - empty), KNOTS, ocv_v)), float(full - empty)


def _built(chemistry: Chemistry, health: Floats) -> Family:
    # Richtmyer's sequence covers the combinations more evenly than random draws do.
    draws: Floats = np.outer(np.arange(1.0, len(health) + 1), np.sqrt([2, 3, 5, 7, 11, 13])) % 1.0
    curves = np.array([_drawn(chemistry, left, draws[n]) for n, left in enumerate(health)])
    ocv_v, above_v, below_v = np.split(curves, [1, 1 + MODES], axis=1)
    return Family(ocv_v[:, 0].copy(), (above_v - below_v) / 2, np.full(len(health), 1 / len(health)), health)


def _drawn(chemistry: Chemistry, health: float, draw: Floats) -> Floats:
    """A cell's curve, and those at a sigma above and below in its balance. `draw` is uniform on 0 to 1."""
    negative, positive = (
        _electrodes()[names[int(at * len(names))]]
        for names, at in ((chemistry.negatives, draw[0]), (chemistry.positives, draw[1]))
    )
    if draw[2] < chemistry.with_silicon:
        negative = _blend(negative, _electrodes()[SILICON], min(0.3 + draw[2] / chemistry.with_silicon, 1.0))
    blended = max(1 - draw[3] / chemistry.blended, 0.0) if chemistry.blended else 0.0
    is_flat = chemistry.negative_fraction is FLAT
    if blended and not is_flat:
        positive = _blend(positive, _electrodes()[SPINEL], blended)
    balance = (LEAST_BALANCE + draw[4:] * (MOST_BALANCE - LEAST_BALANCE)) * [health, 1] + [
        0,
        (1 - health) / 2,
    ]
    offsets = np.vstack([np.zeros(MODES), np.diag(BALANCE_SIGMA), -np.diag(BALANCE_SIGMA)])
    curves = _paired(chemistry, negative, positive, balance + offsets)
    if blended and is_flat:
        return np.array([_with_tail(chemistry, ocv_v, blended * TAIL_SOC) for ocv_v in curves])
    return curves


def _paired(chemistry: Chemistry, negative: Electrode, positive: Electrode, balances: Floats) -> Floats:
    """(balances, knots)"""
    x_full, unfilled = balances.T[:, :, None]
    y_full = _filled_at(positive, chemistry.full_v + np.interp(x_full, *negative))
    y_empty = y_full + (1 - unfilled) * (_filled_at(positive, np.array(LITHIATED_V)) - y_full)
    x_empty = _filled_at(negative, np.interp(y_empty, *positive) - chemistry.empty_v)
    x, y = x_empty + KNOTS * (x_full - x_empty), y_empty + KNOTS * (y_full - y_empty)
    return extended(np.interp(y, *positive) - np.interp(x, *negative))


def _filled_at(electrode: Electrode, potential_v: Floats) -> Floats:
    return np.asarray(np.interp(-potential_v, -electrode[1], electrode[0]))


def _blend(first: Electrode, second: Electrode, fraction: float) -> Electrode:
    """Two materials in one electrode share its potential, and their charges add."""
    potential_v = np.union1d(first[1], second[1])[::-1]
    filled = (1 - fraction) * _filled_at(first, potential_v) + fraction * _filled_at(second, potential_v)
    return filled, potential_v


def _with_tail(chemistry: Chemistry, ocv_v: Floats, tail_soc: float) -> Floats:
    tail = tail_soc * np.clip((ocv_v - TAIL_FROM_V) / (chemistry.full_v - TAIL_FROM_V), 0, None)
    return extended(np.interp(KNOTS, (KNOTS + tail) / (1 + np.interp(1, KNOTS, tail)), ocv_v))


@cache
def _electrodes() -> dict[str, Electrode]:
    header, *rows = (Path(__file__).parent / "electrodes.csv").read_text().splitlines()
    filled, *columns = np.loadtxt(rows, delimiter=",").T.copy()
    return {name: (filled, column) for name, column in zip(header.split(",")[1:], columns, strict=True)}
