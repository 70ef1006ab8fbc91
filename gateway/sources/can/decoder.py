"""Reads some of a DBC's signals from frames.

cantools decodes a whole message or nothing, and refuses one whose multiplexer value is not listed.
Here only the wanted signals are read, and a fault in one of them spares the others.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from gateway.sources.can.signals import Bits, CanSignal

SHORT = "too short for a signal that the DBC puts in it"
UNLISTED = "its multiplexer value is not in the DBC"


@dataclass(slots=True)
class _Branch:
    signals: list[CanSignal] = field(default_factory=list)
    switches: dict[Bits, dict[int, "_Branch"]] = field(default_factory=dict)


class Decoder:
    def __init__(self, wanted: Iterable[CanSignal], known: Iterable[CanSignal] = ()) -> None:
        """The multiplexer values of the `known` signals count as listed."""
        self.messages: dict[int, _Branch] = {}
        for signal in wanted:
            for branch in _branches(self.messages.setdefault(signal.key, _Branch()), signal):
                branch.signals.append(signal)
        for signal in known:
            if signal.key in self.messages:
                _branches(self.messages[signal.key], signal)

    def decode(self, key: int, data: bytes) -> tuple[list[tuple[CanSignal, float]], str | None]:
        """The readings in a frame of one of `messages`, and what was wrong with the frame."""
        readings, fault = [], None
        branches = [self.messages[key]]
        for branch in branches:
            for signal in branch.signals:
                try:
                    readings.append((signal, signal.read(data)))
                except IndexError:
                    fault = SHORT
            for bits, cases in branch.switches.items():
                try:
                    branches.append(cases[bits.read(data)])
                except IndexError:
                    fault = SHORT
                except KeyError:
                    fault = UNLISTED
        return readings, fault


def _branches(root: _Branch, signal: CanSignal) -> list[_Branch]:
    """Those that the signal belongs in, grown as needed."""
    branches = [root]
    for bits, values in signal.path:
        branches = [
            branch.switches.setdefault(bits, {}).setdefault(value, _Branch())
            for branch in branches
            for value in values
        ]
    return branches
