"""The live sources of the packs that the config names."""

import logging
from collections.abc import Iterator, Mapping
from typing import Self

from paho.mqtt.matcher import MQTTMatcher

from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.sources.live import Source
from gateway.sources.open import open_source
from gateway.wire.message import Message

log = logging.getLogger(__name__)


class Feeds:
    """A source that fails is logged, and does not disturb the others."""

    def __init__(self, packs: Mapping[str, PackConfig]) -> None:
        self.sources: dict[str, Source] = {}
        self._problems: dict[str, str | None] = {}
        self._readers: dict[str, list[str]] = {}
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]
        try:
            for name, settings in packs.items():
                if source := open_source(settings):
                    self.sources[name] = source
                    for topic in source.topics:
                        self._matcher[topic] = self._readers.setdefault(topic, [])
                        self._readers[topic].append(name)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for source in self.sources.values():
            source.close()

    @property
    def topics(self) -> list[str]:
        return list(self._readers)

    def receive(self, message: Message) -> None:
        matches = self._matcher.iter_match(message.topic)  # type: ignore[no-untyped-call]
        for name in {name for names in matches for name in names}:
            try:
                self.sources[name].receive(message)
            except Exception:
                log.exception("%s: its source failed on a message of %.200r.", name, message.topic)

    def take(self, now_s: float) -> Iterator[tuple[str, Samples]]:
        for name, source in self.sources.items():
            self._log_change(name, source.problem)
            try:
                samples = source.take(now_s)
            except Exception:
                log.exception("%s: its source failed.", name)
            else:
                if samples:
                    yield name, samples

    def requests(self, now_s: float) -> list[tuple[str, bytes]]:
        return [request for source in self.sources.values() for request in source.requests(now_s)]

    def problems(self) -> list[str]:
        return [f"{name}: {source.problem}" for name, source in self.sources.items() if source.problem]

    def conflicts(self) -> dict[str, str]:
        return {name: source.conflict for name, source in self.sources.items() if source.conflict}

    def _log_change(self, name: str, problem: str | None) -> None:
        if problem != self._problems.get(name):
            self._problems[name] = problem
            log.warning("%s: %s", name, problem or "its source works again.", extra={"kind": name})
