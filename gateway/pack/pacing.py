"""Keeps separate agents in step with their manager's calibrations, so that they equal one process."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from cell_agent.calibration import Calibration
from cell_agent.samples import Samples, State, nested
from gateway.errors import InputError
from gateway.pack.backlog import Backlog, numbered
from gateway.pack.live import LivePack
from gateway.wire import topics
from gateway.wire.calibration import decode_notice
from gateway.wire.commands import Command
from gateway.wire.message import Message
from gateway.wire.results import Result
from gateway.wire.samples import Refusal

log = logging.getLogger(__name__)

CALIBRATIONS_KEPT = 16
"""For an agent that is behind its manager."""
EXTRA_WAIT_S = 60.0
"""Beyond `agent_wait_s`, which the manager may spend on a dead agent: time for a refit or a restart."""


class Pacer(Backlog):
    """Holds back the rows of a new period until the manager has spoken of the one before.

    In real time it has, minutes earlier. A replay or a backlog is what has to wait.
    """

    LEAVES = (topics.CALIBRATION,)

    def __init__(
        self, pack: LivePack, step: Callable[[Samples, Calibration | None], None], learns: bool
    ) -> None:
        super().__init__()
        self._pack, self._step, self._learns = pack, step, learns
        self._period = self._noticed = math.nan
        """That of the last row that went on, and the last one that the manager has spoken of."""
        self._void = math.nan
        """What the manager had last spoken of when the samples' clock was set back."""
        self._calibrations: deque[Calibration] = deque(maxlen=CALIBRATIONS_KEPT)
        self._newest = math.nan
        """The period of the last calibration that came."""
        self._due: Calibration | None = None
        """For the rows that have just been let through."""
        self._redone: list[State] = []
        """Journal entries. What went on before a crash goes on again, with the calibrations that it had."""
        self._unsaved: list[Calibration] = []
        self._waiting_since_s: float | None = None
        self._manager_is_away = False

    def receive(self, leaf: str, message: Message) -> bool:
        try:
            self._noticed, calibration = decode_notice(message.payload)
        except InputError as error:
            self._pack.refuse(Refusal("bad_calibration", str(error)))
            return False
        self._manager_is_away = False
        if self._learns and calibration and calibration.period != self._newest:
            self._calibrations.append(calibration)
            self._unsaved.append(calibration)
            self._newest = calibration.period
        return True

    def advance(self, now_s: float | None) -> list[Result]:
        redone, self._redone = self._redone, []
        for entry in redone:
            self._calibrations += map(Calibration.from_state, numbered(entry, "calibration"))
            self._run(self._enter, keep=self._pack.guard.kept_rows - int(entry["used_rows"]))
            self._restore_periods(entry)
        self._run(
            lambda period: (period == self._period or not self._must_wait(now_s)) and self._enter(period)
        )
        return []

    def obey(self, command: Command, time_s: float, now_s: float) -> list[Result]:
        """Held rows came before the repair, and what the manager has said is of the old cells."""
        if command.action == "replaced":
            self._run(self._enter)
            cell, said = command.cell, list(self._calibrations)
            self._calibrations.clear()
            if cell is None:
                self._period = math.nan
            else:
                self._calibrations += (one.without(cell - 1) for one in said)
        return []

    def entry(self) -> State:
        entry, self._unsaved = _saved(self._unsaved), []
        return entry | self._periods() | {"used_rows": np.array(self._pack.used_rows)}

    def redo(self, entry: State) -> None:
        self._redone.append({"used_rows": np.array(self._pack.guard.kept_rows)} | entry)

    def state(self) -> State:
        self._unsaved = []
        return super().state() | _saved(self._calibrations) | self._periods()

    def restore(self, state: State) -> None:
        super().restore(state)
        self._restore_periods(state)
        self._calibrations += map(Calibration.from_state, numbered(state, "calibration"))

    def _periods(self) -> State:
        return {"periods": np.array([self._period, self._noticed, self._void, self._newest])}

    def _restore_periods(self, state: State) -> None:
        if "periods" in state:
            self._period, self._noticed, self._void, self._newest = state["periods"].tolist()

    def _run(self, may_enter: Callable[[float], bool], keep: int = 0) -> None:
        while samples := self._release(may_enter, keep):
            calibration, self._due = self._due, None
            self._step(samples, calibration)

    def _enter(self, period: float) -> bool:
        if period != self._period:
            ended = period - 1 if math.isnan(self._period) else self._period
            while self._calibrations and self._calibrations[0].period <= ended:
                self._due = self._calibrations.popleft()
            if period < self._period:
                self._void = self._noticed
            elif period >= self._void:
                self._void = math.nan
            self._period, self._waiting_since_s = period, None
        return True

    def _must_wait(self, now_s: float | None) -> bool:
        if (
            not self._learns
            or math.isnan(self._period)
            or (self._noticed >= self._period and self._noticed != self._void)
            or self._manager_is_away
        ):
            return False
        if now_s is None:
            return True
        if self._waiting_since_s is None:
            self._waiting_since_s = now_s
        if abs(now_s - self._waiting_since_s) < self._pack.config.agent_wait_s + EXTRA_WAIT_S:
            return True
        self._manager_is_away = True
        log.warning(
            "%s: no calibration has come from the manager, so the agents keep the model that they have. "
            "If it is running, let this agent read %s.",
            *(self._pack.name, topics.of(self._pack.name, topics.CALIBRATION)),
        )
        return False


def _saved(calibrations: Iterable[Calibration]) -> State:
    parts = (nested(f"calibration.{number}", one.state()) for number, one in enumerate(calibrations))
    return {name: array for own in parts for name, array in own.items()}
