"""Makes a pack's daily record from its reports."""

import math

import numpy as np

from cell_agent.samples import State, nested, within
from gateway.pack.live import Part
from gateway.wire.days import DAY_S, Day, day_of
from gateway.wire.results import Result
from pack_manager.report import PackReport


class Diary(Part):
    """A day is closed by the first report of another."""

    def __init__(self) -> None:
        self.since_s = math.inf
        """Of the first report. Minus infinity for a pack that is older than its diary."""
        self._last: PackReport | Day | None = None

    def observe(self, result: Result) -> list[Result]:
        if not isinstance(result, PackReport):
            return []
        closed = (
            self._today() if self._last and self._last.time_s // DAY_S != result.time_s // DAY_S else None
        )
        self._last, self.since_s = result, min(self.since_s, result.time_s)
        return [closed] if closed else []

    def state(self) -> State:
        state = {"since_s": np.array(self.since_s)}
        if day := self._today():
            state |= nested("pack", {name: np.array(figure) for name, figure in day.pack.items()})
            state |= nested("cells", day.cells) | {"time_s": np.array(day.time_s)}
        return nested("diary", state)

    def restore(self, state: State) -> None:
        saved = within(state, "diary")
        self.since_s = float(saved.get("since_s", -math.inf))
        if "time_s" in saved:
            pack = {name: float(figure) for name, figure in within(saved, "pack").items()}
            self._last = Day(float(saved["time_s"]), pack, within(saved, "cells"))

    def _today(self) -> Day | None:
        return day_of(self._last) if isinstance(self._last, PackReport) else self._last
