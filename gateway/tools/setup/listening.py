"""Tries the broker, and listens to each pack's source as the service would."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

import numpy as np
from paho.mqtt.client import topic_matches_sub

from cell_agent.errors import PackwatchError
from cell_agent.samples import Samples
from gateway.config.model import Config, PackConfig
from gateway.mqtt.client import Connection
from gateway.sources.can.dbc import load_dbc
from gateway.sources.can.survey import Survey
from gateway.sources.live import Source
from gateway.sources.open import open_source
from gateway.tools.setup.checks import Finding
from gateway.tools.setup.draft import NO_PROBE
from gateway.wire import topics

POLL_S = 0.1


class _Trial:
    """What one source has given so far."""

    def __init__(self, part: str, source: Source) -> None:
        self.part, self.source = part, source
        self.cannot_open = source.problem
        self._voltage_v, self._current_a = np.empty(0), math.nan
        self._has_probe, self._whole_s = False, math.inf

    @property
    def is_over(self) -> bool:
        """A whole sample is no proof yet: a probe, or a second BMS, may come later in the round."""
        return (
            bool(self.cannot_open or self.source.conflict)
            or time.monotonic() >= self._whole_s + self.source.proof_s
        )

    @property
    def _has_data(self) -> bool:
        return not (math.isnan(self._current_a) or np.isnan(self._voltage_v).all())

    def add(self, samples: Samples | None) -> None:
        if samples:
            if samples.cells != len(self._voltage_v):
                self._voltage_v = np.full(samples.cells, np.nan)
            for voltage_v, current_a in zip(samples.voltage_v, samples.current_a, strict=True):
                np.copyto(self._voltage_v, voltage_v, where=~np.isnan(voltage_v))
                self._current_a = self._current_a if math.isnan(current_a) else float(current_a)
            self._has_probe = self._has_probe or not np.isnan(samples.temperature_c).all()
            if self._has_data and not np.isnan(self._voltage_v).any():
                self._whole_s = min(self._whole_s, time.monotonic())

    def findings(self) -> Iterator[Finding]:
        if self.source.conflict:
            yield Finding("failed", self.part, self.source.conflict)
        elif self._has_data:
            voltage_v, flow = self._voltage_v, "charging" if self._current_a > 0 else "discharging"
            flow = f"{flow} at {abs(self._current_a):.1f} A" if self._current_a else "at rest"
            span = f"{np.nanmin(voltage_v):.3f} to {np.nanmax(voltage_v):.3f} V"
            yield Finding("ok", self.part, f"{len(voltage_v)} cells at {span}, {flow}")
            if silent := (np.flatnonzero(np.isnan(voltage_v)) + 1).tolist():
                yield Finding("warning", self.part, f"no reading came of cell {', '.join(map(str, silent))}")
            if not self._has_probe:
                yield Finding("warning", self.part, NO_PROBE)
        else:
            yield Finding("failed", self.part, self.cannot_open or self.source.problem or "No reading came.")
        yield from (Finding("warning", self.part, warning) for warning in self.source.warnings)
        for sentence in self.source.rejected.sentences("Passed over", "reading"):
            if "retained" not in sentence or not self._has_data:
                yield Finding("warning", self.part, sentence)


def check_sources(
    config: Config,
    packs: dict[str, PackConfig],
    broker: str | None,
    listen_s: float,
    tell: Callable[[str], None],
) -> Iterator[Finding]:
    """`packs` is by the name to show. Without `broker`, bridges are only loaded."""
    with ExitStack() as opened:
        trials = []
        for part, settings in packs.items():
            try:
                if source := open_source(settings):
                    trials.append(_Trial(part, opened.enter_context(closing(source))))
                elif settings.dbc or settings.car:
                    Survey(load_dbc(settings.dbc), settings, part, math.inf).check_columns()
                    yield Finding(
                        "warning",
                        part,
                        "its CAN layout loads, but only logs can use it: can_channel is not set",
                    )
            except PackwatchError as error:
                yield Finding("failed", part, str(error))
        connection = None
        if broker:
            filters = [
                topics.of("+", topics.SAMPLES),
                *(topic for trial in trials for topic in trial.source.topics),
            ]
            try:
                connection = opened.enter_context(
                    Connection(config, list(dict.fromkeys(filters)), url=broker)
                )
                problem = connection.problem
            except PackwatchError as error:
                problem = str(error)
            yield Finding(
                "failed" if problem else "ok", "broker", problem or f"{broker} accepts the connection"
            )
        for trial in trials:
            if trial.source.topics and connection is None:
                yield Finding("warning", trial.part, "its bridge loads, but there is no broker to hear it on")
        trials = [trial for trial in trials if connection or not trial.source.topics]
        if listen_s == 0:
            trials = [trial for trial in trials if trial.cannot_open]
        elif not all(trial.is_over for trial in trials):
            tell(f"Listening for up to {listen_s:g} s")
            _listen(trials, connection, listen_s)
        for trial in trials:
            yield from trial.findings()


def _listen(trials: list[_Trial], connection: Connection | None, listen_s: float) -> None:
    deadline_s = time.monotonic() + listen_s
    while time.monotonic() < deadline_s and not all(trial.is_over for trial in trials):
        if connection is None:
            time.sleep(POLL_S)
        messages = connection.receive(POLL_S) if connection else []
        for trial in trials:
            for message in messages:
                if any(topic_matches_sub(topic, message.topic) for topic in trial.source.topics):
                    trial.source.receive(message)
            if connection:
                for topic, payload in trial.source.requests(time.time()):
                    connection.publish(topic, payload, qos=0)
            trial.add(trial.source.take(time.time()))
    for trial in trials:
        trial.add(trial.source.take(math.inf))
