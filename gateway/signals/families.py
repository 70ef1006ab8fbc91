"""Groups the signals whose names differ only in their numbers."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from gateway.signals.channels import Signal
from gateway.signals.names import Name, parse_name
from gateway.signals.pattern import NamePattern

JOINT = " + "
_NUMBER = re.compile(r"(\d{1,9})")


@dataclass(frozen=True, slots=True)
class Family:
    """`V_1` to `V_96`, or a signal on its own."""

    pattern: str
    members: dict[tuple[int, ...], Signal]
    """By their numbers, in order."""

    @classmethod
    def single(cls, signal: Signal) -> Self:
        return cls(signal.name, {(): signal})

    @classmethod
    def matching(cls, pattern: str, signals: Iterable[Signal]) -> list[Self]:
        """One family if the pattern is clear; none, or several, if not."""
        match = NamePattern(pattern).match
        found = [(numbers, signal) for signal in signals if (numbers := match(signal.name)) is not None]
        if len(dict(found)) < len(found):
            exact = [signal for _, signal in found if signal.name == pattern]
            return [cls.single(signal) for signal in exact or [signal for _, signal in found]]
        return [cls(pattern, dict(sorted(found)))] if found else []

    @classmethod
    def joined(cls, families: Sequence[Self]) -> Self:
        """One after another, as the modules `A{n}` and `B{n}` are."""
        members = {(at, *key): s for at, own in enumerate(families, 1) for key, s in own.members.items()}
        return cls(JOINT.join(family.pattern for family in families), members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def first(self) -> Signal:
        return next(iter(self.members.values()))

    @property
    def name(self) -> Name:
        return parse_name(self.first.name, self.first.unit)

    @property
    def typical(self) -> float:
        seen = [signal.typical for signal in self.members.values() if abs(signal.typical) > 0]
        return statistics.median(seen) if seen else math.nan

    @property
    def total(self) -> float:
        return sum(abs(signal.typical) for signal in self.members.values() if abs(signal.typical) > 0)

    @property
    def blank(self) -> bool:
        return all(signal.blank for signal in self.members.values())

    def without(self, dropped: list[Signal]) -> Self:
        return replace(self, members={key: s for key, s in self.members.items() if s not in dropped})


def group(signals: Iterable[Signal]) -> list[Family]:
    """Every signal ends in one family. Two varying numbers are a module's and a cell's."""
    by_text: dict[tuple[str, ...], list[Signal]] = defaultdict(list)
    for signal in signals:
        by_text[tuple(_NUMBER.split(signal.name.casefold())[::2])].append(signal)
    return [family for alike in by_text.values() for family in _families(alike)]


def _families(alike: list[Signal]) -> list[Family]:
    split = [_NUMBER.split(signal.name) for signal in alike]
    parts = split[0]
    varying = [at for at in range(1, len(parts), 2) if len({int(other[at]) for other in split}) > 1]
    members = {tuple(int(own[at]) for at in varying): s for own, s in zip(split, alike, strict=True)}
    if not varying or len(members) < len(alike):
        return [Family.single(signal) for signal in alike]
    placeholders = dict.fromkeys(varying, "{m}") | {varying[-1]: "{n}"}
    pattern = "".join(placeholders.get(at, part) for at, part in enumerate(parts))
    return [Family(pattern, dict(sorted(members.items())))]
