"""The rate at which a pack loses capacity, and when it will reach 80 %, as docs/health.md derives them.

It works on one capacity figure a day. Those figures are no independent measurements: they share most of their
error, which drifts over months and steps when the pack is first seen in a new part of its range.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cell_agent.samples import Floats, State

DAY_S = 86_400.0
YEAR_S = 365.25 * DAY_S
END_OF_LIFE = 0.8
"""Of the nameplate."""

SETTLING_S = 14 * DAY_S
CELL_SETTLING_S = 60 * DAY_S
"""At first a figure moves because it is being learned, and that is no fade."""
SHORTEST_SPAN_S = 45 * DAY_S
LONGEST_SPAN_S = 3 * YEAR_S
FEWEST_POINTS, MOST_POINTS = 6, 24

DRIFT_TIME_S = YEAR_S
"""Correlation time of the figures' error: the seasons change how a pack is used."""
DRIFT_SCALES = 2.0 ** np.arange(-1.0, 5.1, 0.5)
"""How large that error may be, in units of the figures' own sigma. The data weigh these."""
DRIFT_SCALE_SIGMA = math.log(2)
SCATTER = 0.1
"""The error that is new in each figure, in the same units."""
RATE_CHANGE_SIGMA = 0.3
"""Of the logarithm of the rate to come over the rate so far. It does not allow for a knee."""
RATE_SIGMAS = 2.0
"""Dates are given only for a rate that lies so far above zero."""
COVERAGE = 0.9
CELL_SIGMAS = 3.0
QUANTILES = np.array([NormalDist().inv_cdf((k + 0.5) / 25) for k in range(25)])


class Fade(NamedTuple):
    """NaN means that the data cannot tell yet."""

    fade_per_year: float = math.nan
    """Of the median cell, as a fraction of the nameplate."""
    fade_sigma_per_year: float = math.nan
    fade_span_s: float = 0.0
    """Of the record that the rate rests on."""
    end_earliest_s: float = math.nan
    end_latest_s: float = math.nan
    """When the median cell reaches `END_OF_LIFE`, with the probability `COVERAGE` between the two."""
    fading_cell: int = 0
    """The cell that most clearly fades faster than the median, counted from 1; 0 for none."""
    cell_fade_per_year: float = math.nan
    """By how much, as a fraction of the median's capacity."""
    cell_fade_sigma_per_year: float = math.nan


class FadeTracker:
    """Keeps a few of a pack's daily figures, spread evenly over the last years."""

    def __init__(self) -> None:
        self._start(math.nan, 0)

    def _start(self, since_s: float, cells: int) -> None:
        self._since_s, self._cells_since_s = since_s, np.full(cells, np.nan)
        self._pack = np.empty((0, 3))
        """(points, 3) The time, the median's SOH and its sigma."""
        self._cells = np.empty((0, 2, cells), np.float16)
        """(points, 2, cells) What each cell has more than the median, and the sigma of that."""

    def add(self, time_s: float, soh: float, soh_sigma: float, cell_soh: Floats, cell_sigma: Floats) -> Fade:
        """A day's capacities, as fractions of the nameplate. A cell's sigma includes the median's."""
        if len(cell_soh) != len(self._cells_since_s) or time_s < self._since_s:
            self._start(math.nan, len(cell_soh))
        if not (soh > 0 and soh_sigma > 0):
            return Fade()
        self._since_s = time_s if math.isnan(self._since_s) else self._since_s
        self._cells_since_s[np.isnan(self._cells_since_s) & np.isfinite(cell_soh)] = time_s
        if time_s - self._since_s < SETTLING_S:
            return Fade()
        excess = np.where(time_s - self._cells_since_s >= CELL_SETTLING_S, cell_soh / soh - 1, np.nan)
        own_sigma = np.sqrt(np.maximum(cell_sigma**2 - soh_sigma**2, 0.0)) / soh
        self._keep([time_s, soh, soh_sigma], [excess, own_sigma])
        times_s, sohs, sigmas = self._pack.T
        if len(times_s) < FEWEST_POINTS or time_s - times_s[0] < SHORTEST_SPAN_S:
            return Fade()
        rate, rate_sigma = _rate((times_s - time_s) / YEAR_S, sohs, sigmas)
        earliest_s, latest_s = (
            time_s + YEAR_S * years for years in _years_left(soh, soh_sigma, rate, rate_sigma)
        )
        cell = _fading_cell(times_s / YEAR_S, *self._cells.astype(float).transpose(1, 2, 0))
        return Fade(rate, rate_sigma, float(time_s - times_s[0]), earliest_s, latest_s, *cell)

    def replaced(self, cell: int | None) -> None:
        """Forget a cell, counted from 1, or with None the pack."""
        if cell is None:
            self._start(math.nan, 0)
        elif cell <= len(self._cells_since_s):
            self._cells[:, :, cell - 1] = self._cells_since_s[cell - 1] = np.nan

    def state(self) -> State:
        since_s = np.append(self._since_s, self._cells_since_s)
        return {"since_s": since_s, "pack": self._pack.copy(), "cells": self._cells.copy()}

    def restore(self, state: State) -> None:
        self._since_s, self._cells_since_s = float(state["since_s"][0]), state["since_s"][1:].copy()
        self._pack, self._cells = state["pack"].copy(), state["cells"].copy()

    def _keep(self, pack: list[float], cells: list[Floats]) -> None:
        """The point that goes is the most crowded and least sure. A clock set back drops those after it."""
        age_s = pack[0] - self._pack[:, 0]
        kept = (age_s > 0) & (age_s <= LONGEST_SPAN_S)
        self._pack = np.vstack([self._pack[kept], pack])
        self._cells = np.concatenate([self._cells[kept], np.array([cells], np.float16)])
        if len(self._pack) > MOST_POINTS:
            times_s, _, sigmas = self._pack.T
            crowded = 1 + np.argmin((times_s[2:] - times_s[:-2]) / sigmas[1:-1])
            self._pack, self._cells = np.delete(self._pack, crowded, 0), np.delete(self._cells, crowded, 0)


def _rate(years: Floats, soh: Floats, sigma: Floats) -> tuple[float, float]:
    """The fade per year and its sigma, by generalised least squares on  soh = level - rate * years + error.

    The error is Gauss-Markov. A figure whose sigma has shrunk has shed that part of the earlier one's error,
    so two figures share no more than the smaller of their variances: a step then costs little.
    """
    apart = np.abs(years[:, None] - years) * YEAR_S
    shared = np.minimum(sigma[:, None], sigma) ** 2 * np.exp(-apart / DRIFT_TIME_S)
    whitener = np.linalg.inv(np.linalg.cholesky(shared + np.diag((SCATTER * sigma) ** 2)))
    design, seen = whitener @ np.column_stack([np.ones_like(years), -years]), whitener @ soh
    covariance = np.linalg.inv(design.T @ design)
    line = covariance @ design.T @ seen
    chi_square, freedom = np.sum((seen - design @ line) ** 2), len(years) - 2
    log_scale = np.log(DRIFT_SCALES)
    log_weight = -chi_square / (2 * DRIFT_SCALES**2) - freedom * log_scale
    weight = np.exp((log_weight := log_weight - (log_scale / DRIFT_SCALE_SIGMA) ** 2 / 2) - log_weight.max())
    return float(line[1]), math.sqrt(covariance[1, 1] * np.average(DRIFT_SCALES**2, weights=weight))


def _years_left(soh: float, sigma: float, rate: float, rate_sigma: float) -> tuple[float, float]:
    """The range, from the uncertainty of today's capacity, of the rate, and of the rate's staying so."""
    if rate <= RATE_SIGMAS * rate_sigma:
        return math.nan, math.nan
    level, so_far, change = np.meshgrid(QUANTILES, QUANTILES, QUANTILES, sparse=True)
    to_come = np.maximum(rate + rate_sigma * so_far, 1e-9) * np.exp(RATE_CHANGE_SIGMA * change)
    years = np.maximum(soh + sigma * level - END_OF_LIFE, 0.0) / to_come
    earliest, latest = np.quantile(years, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2])
    return float(earliest), float(latest)


def _fading_cell(years: Floats, excess: Floats, sigma: Floats) -> tuple[int, float, float]:
    """Of arrays of (cells, points). A cell fades if it sinks from each third of its record to the next.

    One that is only small does not sink, and one whose figure is being corrected sinks once.
    """
    rates, sigmas, is_steady = np.full((3, len(excess)), np.nan)
    is_known = np.isfinite(excess) & np.isfinite(sigma)
    for known in {row.tobytes(): row for row in is_known}.values():  # as a rule, all cells have the same days
        if known.sum() >= FEWEST_POINTS and np.ptp(years[known]) * YEAR_S >= SHORTEST_SPAN_S:
            cells, thirds = (is_known == known).all(axis=1), np.array_split(np.flatnonzero(known), 3)
            both = np.array([excess[cells], sigma[cells]])
            level, spread = np.stack([np.median(both[:, :, third], axis=2) for third in thirds], axis=1)
            drops, span = -np.diff(level, axis=0), np.median(years[thirds[2]]) - np.median(years[thirds[0]])
            rates[cells], sigmas[cells] = drops.sum(axis=0) / span, np.hypot(spread[0], spread[2]) / span
            is_steady[cells] = (drops.min(axis=0) > drops.sum(axis=0) / 4) & (level[2] < -spread[2])
    if np.isfinite(rates).sum() < 3:
        return 0, math.nan, math.nan
    scatter = np.nanmedian(np.abs(rates - np.nanmedian(rates))) / NormalDist().inv_cdf(0.75)
    sigmas = np.fmax(sigmas, max(scatter, 1e-4))
    evidence = np.where(is_steady == 1, rates / sigmas, 0.0)
    cell = int(evidence.argmax())
    if evidence[cell] < CELL_SIGMAS:
        return 0, math.nan, math.nan
    return cell + 1, float(rates[cell]), float(sigmas[cell])
