"""Rows that a pack has taken in, and that wait for a calibration or for the pack's turn to start."""

from collections import deque
from collections.abc import Callable
from itertools import islice

import numpy as np

from cell_agent.calibration import by_period
from cell_agent.samples import Samples, State, nested, within
from gateway.pack.cells import passes_a_limit
from gateway.pack.live import LivePack, Part
from gateway.pack.monitor import Monitor
from gateway.wire.columns import columns_of
from gateway.wire.results import Result

MOST_READINGS = 400_000
"""Of one pack, which is 6 MB. With more than this in hand, the process waits for the refit after all."""


class Backlog(Part):
    def __init__(self) -> None:
        self._held: deque[Samples] = deque()
        self.backlog = 0

    @property
    def waits(self) -> bool:
        return bool(self._held)

    def hold(self, samples: Samples) -> list[Result]:
        self._held.append(samples)
        self.backlog += len(samples)
        return []

    def state(self) -> State:
        state: State = {}
        for number, samples in enumerate(self._held):
            state |= nested(f"held.{number}", columns_of(samples))
        return state

    def restore(self, state: State) -> None:
        for columns in numbered(state, "held"):
            self.hold(Samples(**columns))

    def _release(self, may_enter: Callable[[float], bool], keep: int = 0) -> Samples | None:
        """The next rows, all of one period, if `may_enter` that. The last `keep` rows stay."""
        if self.backlog <= keep:
            return None
        samples = self._held[0]
        rows, period = by_period(samples.time_s)[0]
        if not may_enter(period):
            return None
        count = min(rows.stop, self.backlog - keep)
        self.backlog -= count
        if count == len(samples):
            return self._held.popleft()
        self._held[0] = samples[count:]
        return samples[:count]


class MonitorBacklog(Backlog):
    """Lets a process serve its other packs while this one's refit is under way, or many start at once.

    In real time a refit has a whole period, and is done long before. A replay or a backlog outruns it.
    """

    def __init__(self, pack: LivePack, monitor: Monitor) -> None:
        super().__init__()
        self._pack, self._monitor = pack, monitor
        self._unstored = 0
        """The last rows of a restored pack, which were still held when it was saved.

        The results of redoing a journal are thrown away, so these wait for a turn that may defer.
        """
        self._calm = 0
        """How many of the held blocks of a pack that has not started are known to pass no limit."""

    def advance(self, now_s: float | None) -> list[Result]:
        if self._pack.may_defer:
            self._unstored = 0
        results: list[Result] = []
        while samples := self._release(self._may_enter, self._unstored):
            results += self._monitor.process(samples)
        return results

    def entry(self) -> State:
        return {"backlog": np.array(self.backlog)} if self.backlog else {}

    def redo(self, entry: State) -> None:
        self._unstored = int(entry.get("backlog", 0))

    def restore(self, state: State) -> None:
        super().restore(state)
        self._unstored = self.backlog

    def _may_enter(self, period: float) -> bool:
        if not (self._pack.may_defer and (self._monitor.would_wait(period) or self._awaits_start())):
            return True
        return self.backlog * self._held[0].cells > MOST_READINGS

    def _awaits_start(self) -> bool:
        if self._monitor.pipeline or self._pack.claim_start():
            return False
        unseen, self._calm = islice(self._held, self._calm, None), len(self._held)
        return not any(passes_a_limit(self._pack.settings, samples) for samples in unseen)


def numbered(state: State, prefix: str) -> list[State]:
    found: list[State] = []
    while own := within(state, f"{prefix}.{len(found)}"):
        found.append(own)
    return found
