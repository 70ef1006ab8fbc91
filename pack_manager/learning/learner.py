"""Keeps the digest of one pack, and has it refitted whenever it has grown enough."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cell_agent.model import CellModel
from cell_agent.samples import Floats, State, nested, within
from cell_agent.screening import pace
from pack_manager.learning import digest as d
from pack_manager.learning.background import Job
from pack_manager.learning.equations import FADE_SIGMA, USUAL_LITHIUM
from pack_manager.learning.history import History
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.lesson import Lesson, learn
from pack_manager.learning.prior import WIDE, prior_for
from pack_manager.learning.thinning import worth_keeping

ROOM, KEPT = 1100, 850
"""Points. A digest is thinned after each refit."""
MEASURED_SIGMA, KEPT_SIGMA = 0.015, 0.03
"""A capacity known this well replaces the nameplate as the prior, and outlasts the points that showed it."""
FEWEST_NEW, MOST_NEW, GROWTH = 3, 150, 0.25
"""A refit is due when the points have grown by this fraction, within these counts."""
NEW_GROUND_V = 0.03
"""It is due sooner when the voltage has gone this far beyond all before."""
WIDEST_DEAD_BAND_C_RATE = 0.03
UNSIZED_LARGEST_A = 5000.0


def largest_current_a(model: CellModel, sized: bool) -> float:
    """The largest that is believed. An assumed size says nothing of it."""
    return model.plausible_current_a if sized else UNSIZED_LARGEST_A


class Learner:
    def __init__(self, model: CellModel, sized: bool, choose_chemistry: bool, room: int = ROOM) -> None:
        self._given, self._choose_chemistry = prior_for(model, sized), choose_chemistry
        self._largest_a = largest_current_a(model, sized)
        self._digest = d.Digest.blank(len(self._given.base.rc_pairs), room)
        self.knowledge = Knowledge.before_data(self._given)
        self._fitted = 0
        """The points that the last refit saw, or that the pending one sees."""
        self._job: Job[Lesson] | None = None
        self._asked = np.zeros(2)
        """As the pending refit began: the dead band, and the charge since its last point."""

    def inherit(self, capacity_ah: float, sigma: float) -> None:
        """Start from a capacity that was measured before this learner's time."""
        self._given = replace(self._given, capacity_ah=capacity_ah, inherited_sigma=sigma)
        self.knowledge = Knowledge.before_data(self._given)

    def take(self, *signals: NDArray[Any]) -> None:
        """Rows of time, current, voltages, temperatures and the agents' `Reading`s."""
        d.take_rows(self.knowledge.prior.base.circuit, self._largest_a, *self._digest, *signals)

    def drop_since(self, time_s: float) -> None:
        """Make a gap of the rows from `time_s` on, which have proved wrong. No refit may be pending."""
        d.close_point(self._digest)
        points, running = self._digest.points, self._digest.running
        earlier = np.flatnonzero(points[: self._count, d.TIME_S] < time_s - d.SHORTEST_POINT_S)
        count, now_s = int(earlier[-1]) + 1 if len(earlier) else 0, running[d.TIME_S]
        if count:
            running[: d.TOTALS] = points[count - 1, : d.TOTALS]
            running[d.GAP_S] += abs(now_s - running[d.TIME_S])
            running[d.GAP_AH] += self.knowledge.prior.base.capacity_ah
        running[d.TIME_S], running[d.POINTS] = now_s, count
        if count < self._fitted:
            estimate, self._fitted = self.knowledge.estimate, count
            self.knowledge = replace(self.knowledge, estimate=replace(estimate, soc=estimate.soc[:count]))

    def begin(self, time_s: float) -> bool:
        """Start a refit, if one is due. `time_s` is that of the next row, which must not follow a gap."""
        running = self._digest.running
        step_s = time_s - running[d.TIME_S]
        if not (0 <= step_s <= pace(running[d.USUAL_STEP_S], 0.0, 0.0, 0.0)[0] and self._is_due()):
            return False
        d.close_point(self._digest)
        self._fitted, last = self._count, self._digest.points[self._count - 1]
        self._asked[:] = self._dead_band_a, running[d.CHARGE_AH] - last[d.CHARGE_AH]
        self._submit()
        return True

    @property
    def is_busy(self) -> bool:
        return bool(self._job and not self._job.is_done)

    def lesson(self) -> Lesson | None:
        """The pending refit's, for which it waits."""
        return self._job.result() if self._job else None

    def review(self) -> Lesson:
        """A refit of all points so far, which changes nothing here."""
        if self._count < FEWEST_NEW:
            return Lesson(self.knowledge, None)
        history = History(self._digest.points[: self._count], self._dead_band_a)
        return learn(self.knowledge, history, self._choose_chemistry)

    def soc_at_begin(self, knowledge: Knowledge) -> float:
        """The reference cell's, as the pending refit began. NaN if it placed no point."""
        estimate = knowledge.estimate
        return (
            float(estimate.rated.soc(estimate.soc[-1] + self._asked[1] / estimate.capacity_ah))
            if len(estimate.soc)
            else np.nan
        )

    def counted_since_begin(self) -> float:
        """Ampere-hours."""
        last = self._digest.points[self._fitted - 1]
        return float(self._digest.running[d.CHARGE_AH] - last[d.CHARGE_AH] - self._asked[1])

    def finish(self) -> None:
        """Take the pending refit's result as known, and make room for new points."""
        if lesson := self.lesson():
            new, self.knowledge, self._job = (
                self._fitted - len(self.knowledge.estimate.soc),
                lesson.knowledge,
                None,
            )
            self._keep(np.arange(lesson.first_point, self._fitted))
            if self._fitted > len(self._digest.points) - (ROOM - KEPT):
                since = History(self._digest.points[: self._fitted], 0.0).newest(new + 1)
                self._remember_capacity(float(since.wear_since(self.knowledge.estimate.capacity_ah)[0]))
                self._thin()

    def state(self) -> State:
        points, running, sums, pair_a = self._digest
        return nested("knowledge", self.knowledge.state()) | {
            "totals": points[: self._count, : d.TOTALS].T.copy(),
            "means": points[: self._count, d.TOTALS :].T.astype(np.float32, order="C"),
            "running": running.copy(),
            "sums": sums.copy(),
            "pair_a": pair_a.copy(),
            "fitted": np.array(self._fitted),
            "asked": self._asked.copy() if self._job else np.empty(0),
        }

    def restore(self, state: State) -> None:
        points, running, sums, pair_a = self._digest
        running[:], sums[:], pair_a[:] = state["running"], state["sums"], state["pair_a"]
        points[: self._count] = np.vstack([state["totals"], state["means"]]).T
        self.knowledge = Knowledge.from_state(within(state, "knowledge"), self._given)
        self._fitted, self._job = int(state["fitted"]), None
        if len(state["asked"]):
            self._asked[:] = state["asked"]
            self._submit()

    @property
    def _count(self) -> int:
        return int(self._digest.running[d.POINTS])

    @property
    def _dead_band_a(self) -> float:
        running = self._digest.running
        widest_a = WIDEST_DEAD_BAND_C_RATE * self.knowledge.prior.base.capacity_ah
        return float(min(running[d.LEAST_A], widest_a) if running[d.ZERO_S] else 0.0)

    def _is_due(self) -> bool:
        new = self._count - self._fitted
        if new < FEWEST_NEW or new >= min(GROWTH * self._fitted, MOST_NEW):
            return new >= FEWEST_NEW
        before_v, since_v = np.split(self._digest.points[: self._count, d.VOLTAGE_V], [self._fitted])
        return bool(max(since_v.max() - before_v.max(), before_v.min() - since_v.min()) > NEW_GROUND_V)

    def _submit(self) -> None:
        history = History(self._digest.points[: self._fitted].copy(), float(self._asked[0]))
        knowledge, choose_chemistry = self.knowledge, self._choose_chemistry
        self._job = Job(lambda: learn(knowledge, history, choose_chemistry))

    def _thin(self) -> None:
        points, estimate = self._digest.points, self.knowledge.estimate
        most = len(points) - (ROOM - KEPT)
        kept: NDArray[np.intp] = np.arange(self._fitted - most, self._fitted)
        if len(estimate.soc) == self._fitted:
            kept = worth_keeping(self.knowledge.prior, History(points[: self._fitted], 0.0), estimate, most)
        soc: Floats = estimate.soc[kept[kept < len(estimate.soc)]]
        self.knowledge = replace(self.knowledge, estimate=replace(estimate, soc=soc))
        self._keep(kept)

    def _remember_capacity(self, cycles: float) -> None:
        """As the prior, before thinning drops what showed it. `cycles` have passed since the last refit."""
        prior, estimate = self.knowledge.prior, self.knowledge.estimate
        has_risen = prior.inherited_sigma and estimate.capacity_ah > prior.capacity_ah
        if self.knowledge.adopted and estimate.capacity_sigma < MEASURED_SIGMA and not has_risen:
            prior = replace(prior, capacity_ah=estimate.capacity_ah, inherited_sigma=KEPT_SIGMA)
        elif prior.inherited_sigma:
            sigma = min(prior.inherited_sigma + FADE_SIGMA * cycles, WIDE.capacity)
            prior = replace(
                prior, capacity_ah=prior.capacity_ah * (1 - USUAL_LITHIUM * cycles), inherited_sigma=sigma
            )
        self.knowledge = replace(self.knowledge, prior=prior)

    def _keep(self, fitted: NDArray[np.intp]) -> None:
        """These of the fitted points, and all newer ones."""
        points, kept = self._digest.points, np.concatenate([fitted, np.arange(self._fitted, self._count)])
        points[: len(kept)], self._fitted, self._digest.running[d.POINTS] = (
            points[kept],
            len(fitted),
            len(kept),
        )
