"""Counts what a reader could not use."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class Tally:
    counts: dict[str, int] = field(default_factory=dict)
    """By reason. Reasons come from a fixed set; what varies belongs in the place."""
    first: dict[str, str] = field(default_factory=dict)
    """Where each reason was first met."""

    def add(self, reason: str, place: str, count: int = 1) -> None:
        self.counts[reason] = self.counts.get(reason, 0) + count
        self.first.setdefault(reason, place)

    def clear(self) -> None:
        self.counts.clear()
        self.first.clear()

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    def sentences(self, verb: str, noun: str) -> list[str]:
        return [
            f"{verb} {count:,} {noun}{'' if count == 1 else 's'}: {reason} (first at {self.first[reason]})"
            for reason, count in self.counts.items()
        ]
