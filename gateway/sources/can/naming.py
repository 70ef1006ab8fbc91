"""Gives each CAN signal the name by which it is detected, and by which `--column` asks for it.

That is its own name where this is enough, and otherwise `Message.Signal`.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from gateway.signals.candidates import OTHER_DEVICES
from gateway.signals.names import BATTERY_WORDS, CELL_WORDS, parse_name
from gateway.signals.pattern import NamePattern
from gateway.sources.can.signals import CanSignal


@dataclass(slots=True)
class Names:
    signals: dict[str, CanSignal] = field(default_factory=dict)
    twins: dict[CanSignal, CanSignal] = field(default_factory=dict)
    """For a signal in use, one of the same name in another message, which is passed over."""


def name_signals(
    signals: Iterable[CanSignal], heard: Collection[CanSignal], patterns: Iterable[str]
) -> Names:
    """Names those that were heard, the rest of their numbered families, and those that a pattern asks for."""
    asked = [NamePattern(pattern) for pattern in patterns]

    def is_asked(name: str) -> bool:
        return any(pattern.match(name) is not None for pattern in asked)

    names = Names()
    alike: dict[str, dict[str, list[CanSignal]]] = defaultdict(lambda: defaultdict(list))
    for signal in signals:
        if is_asked(full_name(signal)) and not is_asked(signal.name):
            names.signals[full_name(signal)] = signal
        else:
            alike[_stem(signal.name)][_stem(signal.message)].append(signal)
    for by_message in alike.values():
        groups = [group for group in by_message.values() if any(signal in heard for signal in group)]
        numbered = groups and any(char.isdigit() for char in groups[0][0].name)
        silent = [group for group in by_message.values() if group not in groups]
        groups.sort(key=_preference)
        for group in groups + [group for group in silent if numbered or is_asked(group[0].name)]:
            repeats = len({signal.name for signal in group}) < len(
                group
            )  # as in Module1.Cell1, Module2.Cell1
            if repeats or (_of_another_device(group[0]) and not is_asked(group[0].name)):
                names.signals |= {full_name(signal): signal for signal in group}
                continue
            for signal in group:
                first = names.signals.setdefault(signal.name, signal)
                if first is not signal and signal in heard:
                    names.twins.setdefault(first, signal)
    return names


def full_name(signal: CanSignal) -> str:
    return f"{signal.message}.{signal.name}"


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", name.casefold())


def _preference(group: list[CanSignal]) -> tuple[bool, bool, int]:
    """A battery's message before any other, then the one that the bus gives priority."""
    first = group[0]
    return _of_another_device(first), not parse_name(first.message).words & BATTERY_WORDS, first.key


def _of_another_device(signal: CanSignal) -> bool:
    words = parse_name(signal.message).words
    of_battery = (words | parse_name(signal.name).words) & (BATTERY_WORDS | CELL_WORDS)
    return bool(words & OTHER_DEVICES) and not of_battery
