"""One device on the broker: its subscriptions, its keep-alives, and the readings in its messages."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from gateway.config.signal_roles import PER_CELL_ROLES, Role
from gateway.signals.conversion import conversion_for
from gateway.signals.pattern import NamePattern
from gateway.signals.tally import Tally
from gateway.sources.bridges.bridge import Bridge, filled
from gateway.sources.bridges.payload import values_in
from gateway.wire.message import Message

LONGEST_NAME = 300
FIRST_RETRY_S = 3.0
"""A keep-alive from before the connection stood is lost, so it is repeated until the device answers."""
FIRST_RETRIES = 10


class Reading(NamedTuple):
    time_s: float
    role: Role
    numbers: tuple[int, ...]
    """The cell's or probe's, after its module's."""
    value: float
    """Converted; NaN if the device says that it has none."""
    name: str = ""
    """The topic below the prefix, with the path."""
    rank: int = 0
    """The place of the pattern that it fits, among its role's."""
    device: str | None = None
    """What stood for `{device}`, if the pattern has that."""


class Device:
    def __init__(self, bridge: Bridge, prefix: str, rejected: Tally) -> None:
        self.bridge, self.prefix, self._rejected = bridge, prefix, rejected
        self._start = f"{prefix}/" if prefix else ""
        self.patterns = {
            role: [filled(pattern, prefix) for pattern in own] for role, own in bridge.column.items()
        }
        self._routes = [
            (NamePattern(pattern.partition("#")[0]), NamePattern(pattern), role, rank)
            for role, own in self.patterns.items()
            for rank, pattern in enumerate(own)
        ]
        self.topics = widest(self._start + _filter(topic.text) for topic, *_ in self._routes)
        self._conversions = {role: conversion_for(role, bridge) for role in bridge.column}
        self._turned = {filled(name, prefix) for name in bridge.discharge_positive}
        self.unreadable: dict[Role, str] = {}
        """The latest value of each role that was no number, with its topic."""
        self._keep_alives = [(filled(entry.topic, prefix), entry) for entry in bridge.keep_alive]
        self._asked_s = [-math.inf] * len(self._keep_alives)
        self._retries = FIRST_RETRIES
        self._role_of = lru_cache(4096)(self._find_role)
        self._wanted = lru_cache(4096)(self._find_wanted)

    def read(self, message: Message) -> list[Reading]:
        topic = message.topic.removeprefix(self._start)
        if not message.topic.startswith(self._start) or len(topic) > LONGEST_NAME:
            return []
        wants_bare, wants_paths = self._wanted(topic)
        if not (wants_bare or wants_paths):
            return []
        if message.retained or message.redelivered:
            self._rejected.add("retained or sent again, so of unknown age", message.topic)
            return []
        self._retries = 0
        try:
            values = values_in(message.payload)
        except ValueError:
            values = None
        if values is None or (not wants_paths and "" not in values):
            if wants_bare or not self._is_any_topic(topic):
                text = message.payload[:40].decode(errors="replace")
                self._note_unreadable(f"{message.topic}: {text!r}", self._roles_on(topic))
            return []
        if self.bridge.valid_key and values.get(self.bridge.valid_key) == 0:
            self._rejected.add("marked invalid", message.topic)
            return []
        readings = []
        for path, raw in values.items():
            if len(path) <= LONGEST_NAME and (found := self._role_of(f"{topic}#{path}" if path else topic)):
                reading, sign = found
                if isinstance(raw, str):
                    self._note_unreadable(f"{message.topic}#{path}: {raw[:40]!r}", [reading.role])
                else:
                    value = sign * self._conversions[reading.role](raw)
                    readings.append(reading._replace(time_s=message.arrived_s, value=value))
        return readings

    def requests(self, now_s: float) -> list[tuple[str, bytes]]:
        due = []
        for at, (topic, entry) in enumerate(self._keep_alives):
            is_retry = at == 0 and self._retries > 0
            if not 0 <= now_s - self._asked_s[at] < (FIRST_RETRY_S if is_retry else entry.every_s):
                self._asked_s[at] = now_s
                self._retries -= is_retry
                due.append((topic, entry.payload.encode()))
        return due

    def _find_wanted(self, topic: str) -> tuple[bool, bool]:
        has_path = {"#" in name.text for own, name, *_ in self._routes if own.match(topic) is not None}
        return False in has_path, True in has_path

    def _find_role(self, name: str) -> tuple[Reading, int] | None:
        """A reading with no time or value yet, and the sign that its values need."""
        for _, pattern, role, rank in self._routes:
            if (numbers := pattern.match(name)) is not None:
                if role == "temperature" and not numbers:
                    numbers = (rank,)  # each name is a probe of its own
                numbers = numbers if role in PER_CELL_ROLES else ()
                reading = Reading(math.nan, role, numbers, math.nan, name, rank, pattern.device_in(name))
                return reading, -1 if pattern.text in self._turned else 1
        return None

    def _roles_on(self, topic: str) -> list[Role]:
        return [role for own, _, role, _ in self._routes if own.match(topic) is not None]

    def _is_any_topic(self, topic: str) -> bool:
        """Whether it fits only a pattern that takes any topic's JSON, so that it may hold anything."""
        return all(own.text == "*" for own, *_ in self._routes if own.match(topic) is not None)

    def _note_unreadable(self, quote: str, roles: list[Role]) -> None:
        self._rejected.add("not what the bridge sends", quote)
        self.unreadable |= dict.fromkeys(roles, quote)


def _filter(topic_pattern: str) -> str:
    return "/".join(
        "+" if re.search(r"\{[mn]\}|\{device\}|\*", level) else level for level in topic_pattern.split("/")
    )


def widest(filters: Iterable[str]) -> list[str]:
    """Without those that another covers: some brokers deliver a message once for each filter it fits."""
    split = [topic.split("/") for topic in dict.fromkeys(filters)]

    def covers(wide: list[str], narrow: list[str]) -> bool:
        return len(wide) == len(narrow) and all(a in ("+", b) for a, b in zip(wide, narrow, strict=True))

    return ["/".join(own) for own in split if not any(other != own and covers(other, own) for other in split)]
