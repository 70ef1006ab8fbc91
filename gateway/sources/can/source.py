"""A live CAN bus as a pack's source."""

import logging
import math
from collections import deque
from contextlib import suppress
from functools import partial

from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.config.signal_roles import LEFT_OUT
from gateway.errors import ConfigError, InputError
from gateway.signals.channels import Mapping
from gateway.sources.can.adapters import adapter_warnings
from gateway.sources.can.dbc import load_dbc
from gateway.sources.can.frame import Frame
from gateway.sources.can.listener import QUEUE_FRAMES, Listener
from gateway.sources.can.sampler import Sampler
from gateway.sources.can.survey import Plan, Survey
from gateway.sources.live import Source

log = logging.getLogger(__name__)

FIRST_LOOK_S = 2.0
SILENCE_S = 1.0
"""Frames end the rows, as they do in a log. The clock ends one only once the bus has been silent so long."""


class CanSource(Source):
    """The frames of the survey are kept, and become the first samples."""

    def __init__(self, settings: PackConfig) -> None:
        super().__init__()
        if settings.dbc is None and settings.car in (None, LEFT_OUT):
            raise ConfigError(
                f"can_channel {settings.can_channel} needs the DBC of its frames: give --dbc, "
                "or --car for a car that gives its cells to a tester"
            )
        dbc = load_dbc(settings.dbc)
        self.mapping: Mapping | None = None
        self.current_positive, self.car = settings.current_positive, settings.car
        self._interval_s = settings.sample_interval_s
        self._new_survey = partial(Survey, dbc, settings, f"CAN bus {settings.can_channel}", FIRST_LOOK_S)
        self._survey = self._new_survey()
        self._survey.check_columns()
        self._surveyed: deque[Frame] = deque(maxlen=QUEUE_FRAMES)
        self._sampler: Sampler | None = None
        self._heard_s, self._overflowed = -math.inf, 0
        self.proof_s = FIRST_LOOK_S
        self._listener = Listener(settings)
        self.problem = self._listener.problem
        has_fd_frames = any(message.is_fd or message.length > 8 for message in dbc.messages.values())
        self._warn(adapter_warnings(settings, has_fd_frames))

    def take(self, now_s: float) -> Samples | None:
        for frame in self._listener.frames():
            self._heard_s = now_s
            if self._sampler:
                self._sampler.add(frame)
            else:
                self._add_to_survey(frame)
        if lost := self._listener.overflowed - self._overflowed:
            self._overflowed += lost
            self.rejected.add("frames came faster than they could be read", self._listener.name, lost)
        if now_s == math.inf:
            self._conclude()
        self.problem = self._listener.problem or self._survey.problem
        if self._sampler is None:
            return None
        is_silent = now_s == math.inf or abs(now_s - self._heard_s) > self._interval_s + SILENCE_S
        return self._sampler.assembler.take(math.inf if is_silent else -math.inf)

    def _conclude(self) -> None:
        """End the survey with what it has heard, if that shows a pack."""
        if self._sampler is None:
            try:
                self._begin(self._survey.plan())
            except InputError as error:
                self._survey.problem = str(error)

    def close(self) -> None:
        self._listener.close()

    def _add_to_survey(self, frame: Frame) -> None:
        if self._survey.may_need(frame):
            self._surveyed.append(frame)
        if plan := self._survey.add(frame):
            self._begin(plan)

    def _warn(self, warnings: list[str]) -> None:
        self.warnings += warnings
        for warning in warnings:
            log.warning("%s", warning)

    def _begin(self, plan: Plan) -> None:
        if plan.passed_over:  # the first survey heard the other packs too
            survey = self._new_survey(plan.passed_over)
            for frame in self._surveyed:
                survey.add(frame)
            with suppress(InputError):
                plan = survey.plan()
        self.mapping, self.current_positive, self._survey.problem = plan.mapping, plan.current_positive, None
        self.car = plan.car
        log.info("CAN bus %s: %s", self._listener.name, "; ".join(plan.mapping.describe()))
        self._warn(plan.mapping.warnings)
        self._sampler = Sampler(plan, self._interval_s, self.rejected, self.rejected)
        self._listener.wanted = self._sampler.wanted
        while self._surveyed:
            self._sampler.add(self._surveyed.popleft())
