"""A config in the making: keys, and what a reader should know about each."""

import re
from dataclasses import dataclass, field
from typing import Any

from gateway.signals.channels import Mapping

NO_PROBE = (
    "No temperature came, so no temperature alert can be raised, and the cells are taken to be at 25 °C. "
    "If the pack has a probe, name it with column.temperature."
)


@dataclass(slots=True)
class Entry:
    value: Any
    comment: str = ""
    active: bool = True
    """If not, it is written as a comment, for the user to complete."""


@dataclass(slots=True)
class PackDraft:
    name: str
    notes: list[str] = field(default_factory=list)
    """What was found."""
    warnings: list[str] = field(default_factory=list)
    entries: dict[str, Entry] = field(default_factory=dict)
    """By dotted key."""
    name_is_fixed: bool = False
    """The pack's own topics bear it."""
    bridge_file: str | None = None
    """The text of a bridge file, for a device that no built-in bridge knows."""

    def set_series(self, cells: int, doubt: str = "") -> None:
        comment = doubt or "Cells in series. Add those in parallel, as in 41s2p."
        self.entries["layout"] = Entry(f"{cells}s", comment, active=not doubt)

    def offer_columns(self, mapping: Mapping) -> None:
        comment = "Detected at each start. Take away the # to pin a name, or to give another."
        for role, pattern in mapping.patterns.items():
            self.entries[f"column.{role}"] = Entry(pattern, comment, active=False)
            comment = ""

    def settle_sign(
        self, shown: str | None, assumed: str | None, reason: str = "The data does not show"
    ) -> None:
        """Only a sign that the data has shown becomes a key."""
        if shown:
            self.entries["current_positive"] = Entry(shown, "The data shows this.")
        else:
            comment = f"{reason} whether a positive current means charge or discharge."
            self.entries["current_positive"] = Entry(assumed or "charge", comment, active=False)


def pack_id(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", text).strip("-_")[:60] or "pack"
