"""Keeps separate agents in step with their manager's calibrations, so that they equal one process."""

import logging
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from cell_agent.calibration import Calibration, by_period
from cell_agent.samples import Samples, State, nested, within
from gateway.errors import InputError
from gateway.pack.live import LivePack, Part
from gateway.wire import topics
from gateway.wire.calibration import decode_notice
from gateway.wire.columns import columns_of
from gateway.wire.message import Message
from gateway.wire.results import Result
from gateway.wire.samples import Refusal

log = logging.getLogger(__name__)

CALIBRATIONS_KEPT = 16
"""For an agent that is behind its manager."""


class Pacer(Part):
    """Holds back the rows of a new period until the manager has spoken of the one before.

    In real time it has, minutes earlier. A replay or a backlog is what has to wait.
    """

    LEAVES = (topics.CALIBRATION,)

    def __init__(
        self, pack: LivePack, step: Callable[[Samples, Calibration | None], None], learns: bool
    ) -> None:
        self.held: deque[Samples] = deque()
        self._pack, self._step, self._learns = pack, step, learns
        self._period = self._noticed = math.nan
        """That of the last row that went on, and the last one that the manager has spoken of."""
        self._calibrations: deque[Calibration] = deque(maxlen=CALIBRATIONS_KEPT)
        self._newest = math.nan
        """The period of the last calibration that came."""
        self._unsaved = False
        self._waiting_since_s: float | None = None
        self._manager_is_away = False

    @property
    def waits(self) -> bool:
        return bool(self.held)

    def hold(self, samples: Samples) -> list[Result]:
        self.held.append(samples)
        return []

    def receive(self, leaf: str, message: Message) -> bool:
        try:
            self._noticed, calibration = decode_notice(message.payload)
        except InputError as error:
            self._pack.refuse(Refusal("bad_calibration", str(error)))
            return False
        self._manager_is_away = False
        if self._learns and calibration and calibration.period != self._newest:
            self._calibrations.append(calibration)
            self._newest, self._unsaved = calibration.period, True
        return True

    def advance(self, now_s: float | None) -> list[Result]:
        while self.held:
            samples = self.held[0]
            rows, period = by_period(samples.time_s)[0]
            calibration = None
            if period != self._period:
                if self._must_wait(now_s):
                    break
                while self._calibrations and not self._calibrations[0].period > self._period:
                    calibration = self._calibrations.popleft()
                self._period, self._waiting_since_s = period, None
            self.held[0] = samples[rows.stop :]
            if rows.stop == len(samples):
                self.held.popleft()
            self._step(samples[rows], calibration)
        return []

    def entry(self) -> State:
        entry = self._save_calibrations() if self._unsaved else {}
        self._unsaved = False
        return entry | {"noticed": np.array(self._noticed)}

    def redo(self, entry: State) -> None:
        self._noticed = float(entry.get("noticed", self._noticed))
        known = {self._newest, *(calibration.period for calibration in self._calibrations)}
        for saved in _numbered(entry, "calibration"):
            if (calibration := Calibration.from_state(saved)).period not in known:
                self._calibrations.append(calibration)
                self._newest = calibration.period

    def state(self) -> State:
        self._unsaved = False
        state = self._save_calibrations() | {"periods": np.array([self._period, self._noticed, self._newest])}
        for number, samples in enumerate(self.held):
            state |= nested(f"held.{number}", columns_of(samples))
        return state

    def restore(self, state: State) -> None:
        if "periods" in state:
            self._period, self._noticed, self._newest = state["periods"].tolist()
            self._calibrations += map(Calibration.from_state, _numbered(state, "calibration"))
            self.held += (Samples(**columns) for columns in _numbered(state, "held"))

    def _must_wait(self, now_s: float | None) -> bool:
        if (
            not self._learns
            or math.isnan(self._period)
            or self._noticed >= self._period
            or self._manager_is_away
        ):
            return False
        if now_s is None:
            return True
        self._waiting_since_s = self._waiting_since_s or now_s
        if abs(now_s - self._waiting_since_s) < self._pack.config.agent_wait_s:
            return True
        self._manager_is_away = True
        log.warning(
            "%s: no calibration has come from the manager, so the agents keep the model that they have. "
            "If it is running, let this agent read %s.",
            *(self._pack.name, topics.of(self._pack.name, topics.CALIBRATION)),
        )
        return False

    def _save_calibrations(self) -> State:
        parts = (
            nested(f"calibration.{number}", one.state()) for number, one in enumerate(self._calibrations)
        )
        return {name: array for own in parts for name, array in own.items()}


def _numbered(state: State, prefix: str) -> list[State]:
    found: list[State] = []
    while own := within(state, f"{prefix}.{len(found)}"):
        found.append(own)
    return found
