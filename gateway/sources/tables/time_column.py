"""Chooses the column that tells a table's time, and reads it."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from cell_agent.samples import Floats
from gateway.config.log import LogSettings
from gateway.config.signal_roles import Role
from gateway.errors import InputError
from gateway.signals.channels import Signal
from gateway.signals.conversion import conversion_for
from gateway.signals.detect import column_flag, listing, named_family
from gateway.signals.names import parse_name, word_set
from gateway.signals.times import (
    DAY_S,
    ClockReader,
    DateReader,
    date_order_of,
    duration_s,
    has_clock,
    is_date,
)
from gateway.signals.values import split_number
from gateway.sources.tables.layout import Layout, all_texts
from gateway.sources.tables.sheets import Sheet

Kind = Literal["number", "date", "day", "clock"]
UNIX_S = (3e8, 1e10)
"""1979 to 2286: smaller numbers are elapsed time."""
UNIX_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
SPREADSHEET_DAYS = (30_000, 70_000)
SPREADSHEET_DAY_OF_1970 = 25569
WHOLE_TEST = word_set("test total cumulative prog program")
PART_OF_TEST = word_set("step cycle cyc set relative delta dt remaining left to")


@dataclass(frozen=True, slots=True)
class TimeColumn:
    columns: list[int]
    """One, or a date and a time of day."""
    reader: Callable[[], Callable[[str], float]]
    """Makes a function that reads the rows' times in turn; NaN for what is no time."""
    dated: bool
    remark: str

    def read(self, read: Callable[[str], float], texts: list[list[str]]) -> Floats:
        joined = texts[0] if len(self.columns) == 1 else map(" ".join, zip(*texts[:2], strict=True))
        return np.fromiter(map(read, joined), float, len(texts[0]))


def find_time(sheet: Sheet, layout: Layout, settings: LogSettings, is_cell_test: bool) -> TimeColumn:
    kinds = {at: kind for at in range(len(layout.names)) if (kind := _kind(layout, at))}
    column = named_column(sheet, layout, settings, "time")
    if column is None:
        column = _best(sheet, layout, kinds, is_cell_test)
    name, kind = layout.names[column], kinds.get(column)
    if kind is None:
        example = next(iter(layout.texts(column)), "")[:40]
        raise InputError(f"{sheet.name}: cannot read {example!r} in column {name} as a time")
    if kind == "number":
        return _numeric(sheet, layout, settings, column)
    columns = [column]
    if kind == "clock":
        day = named_column(sheet, layout, settings, "date")
        day = next((at for at in kinds if kinds[at] == "day"), None) if day is None else day
        if day is None or parse_name(name).words & WHOLE_TEST:
            return TimeColumn(columns, ClockReader, False, f"{name} (hours:minutes:seconds)")
        columns, name = [day, column], f"{layout.names[day]} and {name}"
    order = settings.date_order or date_order_of(all_texts(sheet, layout, columns[0]))
    if order is None:
        raise InputError(
            f"{sheet.name}: {layout.texts(columns[0])[0]!r} in column {layout.names[columns[0]]} could have "
            "the day or the month first. Say which: --date-order dmy or --date-order mdy"
        )
    zone = ZoneInfo(settings.timezone) if settings.timezone else UTC
    remark = f"{name} ({order} dates, {zone} unless they name a zone)"
    return TimeColumn(columns, lambda: DateReader(order, zone), True, remark)


def named_column(sheet: Sheet, layout: Layout, settings: LogSettings, role: Role) -> int | None:
    if role not in settings.column:
        return None
    family = named_family(role, settings.column[role], [Signal(name) for name in layout.names], sheet.name)
    return layout.names.index(family.first.name)


def _kind(layout: Layout, column: int) -> Kind | None:
    texts = layout.texts(column)
    kinds: list[Kind | None] = []
    for text in texts[:: len(texts) // 3 + 1]:
        if is_date(text):
            kinds.append("date" if has_clock(text) else "day")
        elif not math.isnan(duration_s(text)):
            kinds.append("clock")
        elif (number := split_number(text, layout.decimal)) and not math.isnan(number[0]):
            kinds.append("number")
    return "date" if "date" in kinds else statistics.mode(kinds or [None])


def _best(sheet: Sheet, layout: Layout, kinds: dict[int, Kind], is_cell_test: bool) -> int:
    """A cycler's own test time is finer than its dates. For a pack, dates outlast a logger's restarts."""

    def merit(column: int) -> tuple[bool, ...]:
        kind, words = kinds[column], parse_name(layout.names[column]).words
        numbers = layout.numbers(column) if kind == "number" else []
        is_unix = bool(numbers) and statistics.median(numbers) >= UNIX_S[0]
        return (
            kind != "day",
            len(set(layout.texts(column))) > 1,
            not words & PART_OF_TEST,
            is_cell_test and (bool(words & WHOLE_TEST) or layout.names[column] == "time_s"),
            is_unix,
            kind == "date" or (kind == "clock" and "day" in kinds.values()),
            all(early <= late for early, late in pairwise(numbers)),
        )

    def is_time(column: int) -> bool:
        name = parse_name(layout.names[column], layout.units[column])
        is_step_count = layout.names[column] == "Ns"  # BioLogic's, and no nanoseconds
        is_named = name.quantity == "time" or layout.names[column] == "t"
        return kinds[column] != "number" or (is_named and not is_step_count)

    if candidates := list(filter(is_time, kinds)):
        return max(candidates, key=merit)
    raise InputError(
        f"{sheet.name}: found no time among {listing(layout.names)}. "
        f"Give the name with {column_flag('time', 'NAME')}"
    )


def _numeric(sheet: Sheet, layout: Layout, settings: LogSettings, column: int) -> TimeColumn:
    name, numbers = layout.names[column], layout.numbers(column)
    stated = parse_name(name, layout.written_unit(column) or layout.units[column]).unit
    unit = settings.unit.get("time") or (stated.symbol if stated else "")
    typical, offset_s = statistics.median(numbers), 0.0
    if not unit and "time" not in settings.scale:
        is_day_count = SPREADSHEET_DAYS[0] < typical < SPREADSHEET_DAYS[1]
        steps = [abs(late - early) for early, late in pairwise(numbers) if late != early]
        if is_day_count and steps and 0 < statistics.median(steps) < 0.05:
            unit, offset_s = "d", -SPREADSHEET_DAY_OF_1970 * DAY_S
        else:
            fitting = (u for u, scale in UNIX_UNITS.items() if UNIX_S[0] <= typical * scale < UNIX_S[1])
            unit = next(fitting, "s")
    convert, decimal = conversion_for("time", settings, unit), layout.decimal

    def read(text: str) -> float:
        try:
            value = float(text) if decimal == "point" else float(text.replace(".", "x").replace(",", "."))
        except ValueError:
            value = (split_number(text, decimal) or (math.nan,))[0]
        return round(convert(value) + offset_s, 3) if offset_s else convert(value)

    dated = UNIX_S[0] <= convert(typical) + offset_s < UNIX_S[1]
    origin = "spreadsheet dates" if offset_s else f"Unix {unit}" if dated else unit or "scaled"
    assumed = "" if stated or dated or "time" in settings.unit | settings.scale else "taken as "
    return TimeColumn([column], lambda: read, dated, f"{name} ({assumed}{origin})")
