"""The digest's points, as a fit reads them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cell_agent.circuit import SECONDS_PER_HOUR
from cell_agent.samples import Floats
from cell_agent.screening import DEAD_BAND_HOURS
from pack_manager.learning import digest as d

# How far the count strays for reasons that no parameter holds, as standard deviations.
DRIFT_PER_ROOT_HOUR = 0.0003
DRIFT_PER_ROOT_TRAVEL = 0.001
GAP_SOC, GAP_SOC_PER_DAY = 0.002, 0.001
"""Across a gap in which the pack stood still."""
ERROR_SOC, ERROR_HOURS = 0.1, 3.0
"""The correlation length of the model's error in SOC travelled, and its correlation time."""
BIN_SOC, LOAD_CLASSES = 0.05, (-0.03, 0.03)
NOTABLE_DEAD_BAND_C_RATE = 0.004
DAYS_PER_CYCLE = 2.0
"""A cell ages about as much in this time as in one full cycle."""


def dead_band_matters(dead_band_a: float, capacity_ah: float) -> bool:
    return dead_band_a > NOTABLE_DEAD_BAND_C_RATE * capacity_ah


@dataclass(frozen=True)
class History:
    """Every array has an entry per point. A step is what happened since the point before."""

    points: Floats
    dead_band_a: float

    def __len__(self) -> int:
        return len(self.points)

    def newest(self, count: int) -> "History":
        return History(self.points[-count:], self.dead_band_a)

    def scaled(self, factor: float) -> "History":
        """As a cell would have had it that is `factor` times as large."""
        points = self.points.copy()
        points[:, [d.CHARGE_AH, d.THROUGHPUT_AH, d.GAP_AH, d.RIPPLE_AH, d.LOWEST_A]] *= factor
        points[:, d.DRIVES :] *= factor
        points[:, d.COUNT_VARIANCE_AH2] *= factor**2
        return History(points, self.dead_band_a * factor)

    @property
    def current_a(self) -> Floats:
        return np.asarray(self.drives[:, 0, : d.RIPPLE_A].sum(axis=1))

    @property
    def voltage_v(self) -> Floats:
        return self.points[:, d.VOLTAGE_V]

    @property
    def temperature_c(self) -> Floats:
        return self.points[:, d.TEMPERATURE_C]

    @cached_property
    def drives(self) -> Floats:
        """(points, R0 and the pairs, discharge and charge and ripple)"""
        return np.asfortranarray(self.points[:, d.DRIVES :].reshape(len(self), -1, 3))

    @cached_property
    def steps(self) -> Floats:
        """(points, totals)"""
        totals = self.points[:, : d.TOTALS]
        return np.asarray(np.diff(totals, axis=0, prepend=totals[:1]))

    @cached_property
    def after_gap(self) -> NDArray[np.bool_]:
        return np.asarray(self.steps[:, d.GAP_S] > 0)

    @cached_property
    def hours(self) -> Floats:
        return np.asarray(self.steps[:, [d.READ_S, d.ZERO_S, d.GAP_S]].sum(axis=1) / SECONDS_PER_HOUR)

    def travel(self, capacity_ah: float) -> Floats:
        return np.asarray(np.abs(self.steps[:, d.CHARGE_AH]) / capacity_ah)

    def deepest_ah(self) -> float:
        """The widest swing of the count without a gap."""
        stretches = np.split(self.points[:, d.CHARGE_AH], np.flatnonzero(self.after_gap))
        return max(float(np.ptp(stretch)) for stretch in stretches if len(stretch))

    def decay(self, capacity_ah: float) -> Floats:
        """How many correlation lengths of the model's error each step spans."""
        return self.travel(capacity_ah) / ERROR_SOC + self.hours / ERROR_HOURS

    def conditions(self, bins: Floats, capacity_ah: float) -> NDArray[np.intp]:
        """A number that points share if they are in the same bin and have about the same load."""
        slow_a = self.drives[:, min(2, self.drives.shape[1] - 1), : d.RIPPLE_A].sum(axis=1)
        load = np.digitize(slow_a / capacity_ah, LOAD_CLASSES)
        return np.asarray(bins.astype(np.intp) * (len(LOAD_CLASSES) + 1) + load)

    def wear_since(self, capacity_ah: float) -> Floats:
        """From each point until the last, in full cycles."""
        throughput_ah, days = self._until_last
        return np.asarray(throughput_ah / (2 * capacity_ah) + days / DAYS_PER_CYCLE)

    @cached_property
    def _until_last(self) -> Floats:
        since_first = np.cumsum([self.steps[:, d.THROUGHPUT_AH], self.hours / 24], axis=1)
        return np.asarray(since_first[:, -1:] - since_first)

    def step_variance(self, capacity_ah: float) -> Floats:
        """Of each step of SOC against the count, if the pack stood still in the gaps."""
        steps = self.steps
        zero_h, gap_h = steps[:, d.ZERO_S] / SECONDS_PER_HOUR, steps[:, d.GAP_S] / SECONDS_PER_HOUR
        variance_ah2 = steps[:, d.COUNT_VARIANCE_AH2] + steps[:, d.GAP_AH] ** 2
        variance_ah2 += (self.dead_band_a / 2) ** 2 * zero_h * DEAD_BAND_HOURS
        variance = variance_ah2 / capacity_ah**2 + DRIFT_PER_ROOT_HOUR**2 * (self.hours - gap_h)
        variance += DRIFT_PER_ROOT_TRAVEL**2 * steps[:, d.THROUGHPUT_AH] / capacity_ah
        return np.asarray(
            variance + self.after_gap * GAP_SOC**2 + (GAP_SOC_PER_DAY * gap_h / 24) ** 2 + 1e-12
        )
