"""Makes a pack's daily record from its reports, with the rate of fade that the days so far show."""

import math
from dataclasses import replace

import numpy as np

from cell_agent.samples import State, nested, within
from gateway.pack.live import Part
from gateway.wire.days import DAY_S, Day, day_of
from gateway.wire.events import Event
from gateway.wire.results import Result
from pack_manager.fade import FadeTracker
from pack_manager.report import PackReport


class Diary(Part):
    """A day is closed by the first report of another. A repair also records its day at once."""

    def __init__(self) -> None:
        self.since_s = math.inf
        """Of the first report. Minus infinity for a pack that is older than its diary."""
        self._last: PackReport | Day | None = None
        self._fade, self._nameplate_ah = FadeTracker(), math.nan
        self._is_repaired = False

    def observe(self, result: Result) -> list[Result]:
        if not (isinstance(result, PackReport) or (isinstance(result, Event) and result.kind == "replaced")):
            return []
        days: list[Result] = []
        if self._last and self._last.time_s // DAY_S != result.time_s // DAY_S:
            days.append(self._closed(self._last))
        if isinstance(result, Event):
            self._fade.replaced(result.cell)
            self._last, self._is_repaired = None, True
        else:
            days += [self._closed(result)] if self._is_repaired else []
            self._last, self.since_s, self._is_repaired = result, min(self.since_s, result.time_s), False
        return days

    def state(self) -> State:
        state = nested("fade", self._fade.state())
        state["own"] = np.array([self.since_s, self._nameplate_ah, self._is_repaired])
        if day := self._last and _as_day(self._last):
            state |= nested("pack", {name: np.array(figure) for name, figure in day.pack.items()})
            state |= nested("cells", day.cells) | {"time_s": np.array(day.time_s)}
        return nested("diary", state)

    def restore(self, state: State) -> None:
        saved, self.since_s = within(state, "diary"), -math.inf
        if "own" in saved:
            self.since_s, self._nameplate_ah, is_repaired = saved["own"].tolist()
            self._is_repaired = bool(is_repaired)
            self._fade.restore(within(saved, "fade"))
        if "time_s" in saved:
            pack = {name: float(figure) for name, figure in within(saved, "pack").items()}
            self._last = Day(float(saved["time_s"]), pack, within(saved, "cells"))

    def _closed(self, last: PackReport | Day) -> Day:
        day = _as_day(last)
        soh, capacity_ah = day.pack["soh"], day.pack["capacity_ah"]
        if not (soh > 0 and capacity_ah > 0):
            return day
        if not math.isclose(nameplate_ah := capacity_ah / soh, self._nameplate_ah, rel_tol=1e-3):
            self._fade, self._nameplate_ah = FadeTracker(), nameplate_ah
        cells = (day.cells[name] / nameplate_ah for name in ("capacity_ah", "capacity_sigma_ah"))
        fade = self._fade.add(day.time_s, soh, day.pack["capacity_sigma_ah"] / nameplate_ah, *cells)
        return replace(day, pack=day.pack | fade._asdict())


def _as_day(last: PackReport | Day) -> Day:
    return day_of(last) if isinstance(last, PackReport) else last
