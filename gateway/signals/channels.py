"""What a source offers, and what is taken from it."""

import math
from dataclasses import dataclass, field

from gateway.config.signal_roles import Role
from gateway.signals.conversion import Conversion


@dataclass(frozen=True, slots=True)
class Signal:
    """A column, CAN signal or topic."""

    name: str
    unit: str = ""
    typical: float = math.nan
    """The median of the values seen, zeros aside; 0 if there were only zeros, NaN if none were seen."""
    blank: bool = False
    """It was looked at, and held no number."""
    worded: bool = False
    """It held text in place of numbers."""
    values: tuple[float, ...] = field(default=(), compare=False, repr=False)
    """Those of some rows, where all signals share the rows. NaN for no value."""


@dataclass(frozen=True, slots=True)
class Channel:
    """A signal in use."""

    name: str
    role: Role
    index: int
    """The cell or probe, from 0."""
    conversion: Conversion


@dataclass(slots=True)
class Mapping:
    """All that is taken from one source."""

    channels: list[Channel] = field(default_factory=list)
    patterns: dict[Role, str] = field(default_factory=dict)
    """Each role's name, as `--column` would give it."""
    remarks: dict[Role, str] = field(default_factory=dict)
    """How each role's values are read."""
    warnings: list[str] = field(default_factory=list)
    """Choices that could be wrong, each with the flag that settles it."""
    contradictions: list[str] = field(default_factory=list)
    """Where the source disagrees with itself, each with its cure."""

    def of(self, role: Role) -> list[Channel]:
        return sorted((channel for channel in self.channels if channel.role == role), key=lambda c: c.index)

    @property
    def cells(self) -> int:
        return self.count("voltage")

    @property
    def probes(self) -> int:
        return self.count("temperature")

    def count(self, role: Role) -> int:
        return max((channel.index + 1 for channel in self.channels if channel.role == role), default=0)

    def describe(self) -> list[str]:
        return [
            f"{role.replace('_', ' ')}: {pattern}"
            + (f" ({self.remarks[role]})" if self.remarks[role] else "")
            for role, pattern in self.patterns.items()
        ]
