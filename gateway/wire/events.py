"""What an operator has done about a pack, and how its alerts stand as a result."""

import unicodedata
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from pack_manager.report import Alert

LONGEST_NOTE = 500
LATEST_TIME_S = 9e9
"""InfluxDB counts nanoseconds in 64 bits."""
AFTER_S = 0.001
"""An event is dated so long after the pack's last result, so that it never overwrites one in InfluxDB."""
LEVELS = {"info": 1, "warning": 2, "critical": 3}

Episode = tuple[str, int | None, float]
"""An alert's kind, its cell and when it was raised."""


def one_line(text: str) -> str:
    """Without control characters, which could steer a terminal or forge a line in a log."""
    return " ".join("".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text).split())


Note = Annotated[str, Field(max_length=LONGEST_NOTE), AfterValidator(one_line)]
Time = Annotated[float, Field(gt=-LATEST_TIME_S, lt=LATEST_TIME_S)]


@dataclass(frozen=True, slots=True)
class Event:
    kind: Literal["acknowledged", "silenced", "resumed", "replaced", "renamed", "retired"]
    time_s: Time
    """By the pack's clock, which the charts follow."""
    done_s: Time
    """By the service's clock, as is `until_s`."""
    text: Note
    """What happened, in packwatch's own words."""
    cell: Annotated[int, Field(ge=1)] | None = None
    note: Note = ""
    until_s: Time | None = None
    alerts: tuple[Alert, ...] = ()
    """Those that it concerns."""


@dataclass(frozen=True, slots=True)
class Mark:
    """An operator's word on one alert. An alert that has one notifies nobody."""

    kind: Literal["acknowledged", "silenced", "repaired", "retired"]
    done_s: float
    note: str = ""
    until_s: float | None = None


@dataclass(frozen=True, slots=True)
class Notice:
    """How one alert stands, and why that is being said.

    raised, cleared     With the alert itself.
    marked              An operator has given it a mark, or taken that away.
    worse, unsilenced   Its mark has lapsed.
    reminder            It has been open and unmarked for long.
    restated            Nothing is new, but a query over a short span of time is to find it.
    silent, heard       The whole pack has stopped sending, or started again. `alert` only words that.
    """

    change: Literal[
        "raised", "cleared", "marked", "worse", "unsilenced", "reminder", "restated", "silent", "heard"
    ]
    time_s: float
    alert: Alert
    mark: Mark | None = None
    done_s: float | None = None
    """By the service's clock, if that brought it about."""


def episode_of(alert: Alert) -> Episode:
    return alert.kind, alert.cell, alert.raised_s


def title_of(alert: Alert) -> str:
    """As in "low capacity of cell 23"."""
    return f"{alert.kind.replace('_', ' ')} of {f'cell {alert.cell}' if alert.cell else 'the pack'}"
