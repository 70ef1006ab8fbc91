"""Tells from a pack's course whether its current has the right sign.

There are three witnesses. The voltage follows a changing current at once, through the cells' resistance.
Under a steady current it drifts the same way, which still shows where the voltages lag. And the source's own
SOC moves with the charge. Each says +1 for the right sign, -1 for the wrong one, or 0 after too little.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.signals.course import Course, stretches, windows

Direction = Literal["charge", "discharge"]
OTHER: dict[Direction, Direction] = {"charge": "discharge", "discharge": "charge"}
LARGE_SHARE = 0.1
"""Of the highest usual current. Below it, a sensor's offset or a relaxing voltage could mislead."""
STEADY_SHARE = 0.25
"""A current that swings by less than this share of its size is steady."""
FEWEST_ROWS = 6
LEAST_SWING_V = 0.002
LEAST_CORRELATION, LEAST_SIGMAS = 0.3, 4.0
FIRM_CORRELATION, FIRM_WINDOWS = 0.6, 4
LEAST_DRIFT_V, LEAST_DRIFT_SOC = 0.02, 0.01
LATE_SHARE, LATE_DRIFT_V = 0.25, (0.008, 0.04)
"""The later half needs this share of the drift, within these bounds. A relaxation has died down by then."""
LEAST_SOC_CHANGE = 0.03
LEAST_AGREEMENT = 0.6
"""Net movement over total movement."""


@dataclass(frozen=True, slots=True)
class SignEvidence:
    response: int = 0
    drift: int = 0
    soc: int = 0
    is_response_firm: bool = False

    @property
    def verdict(self) -> int:
        return int(np.sign(self.response + self.drift + self.soc))

    @property
    def is_firm(self) -> bool:
        """More of the same log could not change the verdict."""
        votes = [self.response, self.response * self.is_response_firm, self.drift, self.soc]
        return abs(sum(votes)) == sum(map(abs, votes)) > 1

    def shown(self, assumed: Direction) -> Direction | None:
        """What a positive current means in the source, given how it was read. None if nothing tells."""
        return {1: assumed, -1: OTHER[assumed]}.get(self.verdict)

    @property
    def witness(self) -> str:
        return (
            "the voltages show" if self.verdict in (self.response, self.drift) else "the log's own SOC shows"
        )


def with_other_sign(samples: Samples) -> Samples:
    paired_a = samples.reading_current_a
    return replace(
        samples,
        current_a=0.0 - samples.current_a,
        reading_current_a=None if paired_a is None else 0.0 - paired_a,
    )


def sign_evidence(course: Course, capacity_ah: float = 0.0) -> SignEvidence:
    """A capacity, where one is known, keeps a sensor's offset from being taken for the cause of a drift."""
    read = np.isfinite(course.current_a) & np.isfinite(course.cell_v)
    time_s, current_a, cell_v = course.time_s[read], course.current_a[read], course.cell_v[read]
    if not current_a.any():
        return SignEvidence()
    large_a = LARGE_SHARE * float(np.percentile(np.abs(current_a[current_a != 0]), 99))
    has_soc = (course.soc > 0) & (course.soc <= 1)
    soc = np.interp(time_s, course.time_s[has_soc], course.soc[has_soc]) if has_soc.any() else 0 * time_s
    responses, drifts_v, soc_changes, steady_ah = [], [], [], 0.0
    for rows in (window for stretch in stretches(time_s) for window in windows(time_s, stretch)):
        own_s, own_a, own_v = time_s[rows], current_a[rows], cell_v[rows]
        if len(own_s) < FEWEST_ROWS or own_s[-1] == own_s[0]:
            continue
        (_, swing_a), (drift_v, swing_v) = _trend(own_s, own_a), _trend(own_s, own_v)
        mean_a = float(own_a.mean())
        if np.ptp(swing_a) > max(large_a, STEADY_SHARE * np.abs(own_a).max()):
            if np.ptp(swing_v) > LEAST_SWING_V:
                responses.append(
                    (np.corrcoef(swing_a, swing_v)[0, 1], _effective_rows(swing_a, swing_v), swing_a.std())
                )
        elif abs(mean_a) > large_a and np.ptp(own_a) < STEADY_SHARE * abs(mean_a):
            drifts_v.append(np.sign(mean_a) * drift_v)
            steady_ah += abs(mean_a) * (own_s[-1] - own_s[0]) / 3600
        if abs(mean_a) > large_a:
            soc_changes.append(np.sign(mean_a) * (soc[rows][-1] - soc[rows][0]))
    response, is_firm = _response(np.array(responses).reshape(-1, 3))
    drift = _net_way(drifts_v, LEAST_DRIFT_V) if steady_ah >= LEAST_DRIFT_SOC * capacity_ah else 0
    least_late_v = np.clip(LATE_SHARE * abs(sum(drifts_v)), *LATE_DRIFT_V)
    if drift * sum(drifts_v[(len(drifts_v) + 1) // 2 :]) < least_late_v:
        drift = 0
    return SignEvidence(response, drift, _net_way(soc_changes, LEAST_SOC_CHANGE), is_firm)


def _trend(time_s: Floats, values: Floats) -> tuple[float, Floats]:
    """The rise of the best straight line from end to end, and what it leaves over."""
    offset_s, centred = time_s - time_s.mean(), values - values.mean()
    slope = float(offset_s @ centred / (offset_s @ offset_s))
    return slope * float(time_s[-1] - time_s[0]), centred - slope * offset_s


def _effective_rows(first: Floats, second: Floats) -> float:
    """Bartlett's count of independent rows: two smooth series correlate by chance more than noise does."""
    memory = max(0.0, float(np.prod([own[1:] @ own[:-1] / (own @ own) for own in (first, second)])))
    return max(FEWEST_ROWS + 1, len(first) * (1 - memory) / (1 + memory))


def _response(found: Floats) -> tuple[int, bool]:
    """From each window's correlation, rows and weight.

    Levels are correlated, and not steps: a voltage that lags by a row steps against a jumpy current.
    """
    correlation, rows, weight = found.T
    if not len(found) or not np.isfinite(found).all() or not weight.any():
        return 0, False
    weight = np.minimum(weight / np.percentile(weight, 80), 1)  # so that no wild value can decide
    fisher_z = np.arctanh(np.clip(correlation, -0.99, 0.99)) * np.sqrt(rows - 4)
    mean, sigmas = np.average(correlation, weights=weight), weight @ fisher_z / np.linalg.norm(weight)
    if abs(mean) < LEAST_CORRELATION or sigmas * np.sign(mean) < LEAST_SIGMAS:
        return 0, False
    return int(np.sign(mean)), bool(abs(mean) > FIRM_CORRELATION and len(found) >= FIRM_WINDOWS)


def _net_way(changes: list[float], least: float) -> int:
    net = sum(changes)
    return int(np.sign(net)) if abs(net) >= max(least, LEAST_AGREEMENT * sum(map(abs, changes))) else 0
