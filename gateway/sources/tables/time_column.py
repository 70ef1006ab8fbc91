"""Reads one column, or a date beside a time of day, as time."""

import math
import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from cell_agent.samples import Floats
from gateway.config.log import LogSettings
from gateway.config.signal_roles import LEFT_OUT, Role
from gateway.errors import InputError
from gateway.signals.channels import Signal
from gateway.signals.conversion import conversion_for
from gateway.signals.detect import named_family
from gateway.signals.names import parse_name, word_set
from gateway.signals.times import DAY_S, DateOrder, DateReader, TimeOfDay, duration_s, survey_dates
from gateway.signals.values import split_number
from gateway.sources.tables.layout import Layout, all_texts
from gateway.sources.tables.sheets import Sheet

UNIX_S = (3e8, 1e10)
"""1979 to 2286: smaller numbers are elapsed time."""
LATEST_S = 1e11
UNIX_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
SPREADSHEET_DAYS = (30_000, 70_000)
SPREADSHEET_DAY_OF_1970 = 25569
WHOLE_TEST = word_set("test total cumulative prog program run")
Read = Callable[[list[list[str]]], Floats]
"""Takes a list of texts for each column, and gives seconds; NaN for what is no time. Rows come in turn."""


@dataclass(frozen=True, slots=True)
class TimeColumn:
    columns: list[int]
    reader: Callable[[], Read]
    dated: bool
    remark: str
    unit_is_assumed: bool = False
    is_elapsed: bool = False
    """It counts from a start, even if another column gives that start a date."""
    date_order: DateOrder | None = None
    unclear_dates: str = ""
    """Why the log is undated although it has dates."""
    is_usable: bool = True
    """False if even the time between rows rests on the order of day and month."""
    warnings: tuple[str, ...] = ()

    def of_rows(self, rows: list[list[str]]) -> Floats:
        time_s = self.reader()([[row[at] if at < len(row) else "" for row in rows] for at in self.columns])
        return np.where(np.abs(time_s) < LATEST_S, time_s, math.nan)


def open_time(sheet: Sheet, layout: Layout, settings: LogSettings, column: int) -> TimeColumn:
    name, kind = layout.names[column], layout.kind(column)
    if kind is None:
        example = next(iter(layout.texts(column)), "")[:40]
        raise InputError(
            f"{sheet.name}: cannot read {example!r} in column {name} as a time. "
            "Name another column, or write the times as in 2025-03-14T10:00:00"
        )
    if kind == "number":
        return _numeric(layout, settings, column)
    if kind != "clock":
        return _dates(sheet, layout, settings, [column])
    if parse_name(name).words & WHOLE_TEST:
        return TimeColumn([column], lambda: _each(duration_s), False, f"{name} (h:min:s)", is_elapsed=True)
    day = named_column(sheet, layout, settings, "date")
    if "date" not in settings.column:
        day = next((at for at in range(len(layout.names)) if layout.kind(at) == "day"), None)
    if day is not None and layout.kind(day) != "date":
        return _dates(sheet, layout, settings, [day, column])

    def reader() -> Read:
        clock = TimeOfDay()
        return _each(lambda text: clock(duration_s(text)))

    return TimeColumn([column], reader, False, f"{name} (h:min:s)", is_elapsed=True)


def on_the_files_day(time: TimeColumn, sheet: Sheet, settings: LogSettings) -> TimeColumn:
    """For a time that counts from midnight, in a file that may be named after its day."""
    found = re.search(r"\d{4}-\d\d-\d\d", sheet.file.member or sheet.file.path.name)
    midnight_s = DateReader("ymd", _zone(settings))(found[0]) if found else math.nan
    dated = midnight_s > UNIX_S[0]

    def reader() -> Read:
        read, clock = time.reader(), TimeOfDay()
        return lambda texts: (
            np.fromiter(map(clock, read(texts).tolist()), float) + (midnight_s if dated else 0)
        )

    day = f", on the day in the file's name, {_zone(settings)}" if dated else ""
    return TimeColumn(time.columns, reader, dated, f"{time.remark} since midnight{day}")


def named_column(sheet: Sheet, layout: Layout, settings: LogSettings, role: Role) -> int | None:
    if role not in settings.column or (role != "time" and settings.column[role].lower() == LEFT_OUT):
        return None
    signals = [Signal(name) for name in dict.fromkeys(layout.names)]
    return layout.names.index(named_family(role, settings.column[role], signals, sheet.name).first.name)


def _each(read: Callable[[str], float]) -> Read:
    def read_all(texts: list[list[str]]) -> Floats:
        joined = texts[0] if len(texts) == 1 else map(" ".join, zip(*texts, strict=True))
        return np.fromiter(map(read, joined), float, len(texts[0]))

    return read_all


def _zone(settings: LogSettings) -> tzinfo:
    return ZoneInfo(settings.timezone) if settings.timezone else UTC


def _dates(sheet: Sheet, layout: Layout, settings: LogSettings, columns: list[int]) -> TimeColumn:
    name, zone = " and ".join(layout.names[at] for at in columns), _zone(settings)
    order, is_one_day = settings.date_order, False
    if order is None:
        order, is_one_day = survey_dates(all_texts(sheet, layout, *columns))
    if known := order:
        remark = f"{name} ({known} dates, {zone} unless they name a zone)"
        return TimeColumn(columns, lambda: _each(DateReader(known, zone)), True, remark, date_order=known)

    def time_of_day() -> Read:
        read = _each(DateReader("dmy"))
        return lambda texts: read(texts) % DAY_S

    unclear = (
        f"{next(iter(layout.texts(columns[0])), '')!r} in column {layout.names[columns[0]]} could have "
        "the day or the month first. Say which: --date-order dmy or --date-order mdy"
    )
    remark = f"{name} (the time of day alone)"
    return TimeColumn(columns, time_of_day, False, remark, unclear_dates=unclear, is_usable=is_one_day)


def _numeric(layout: Layout, settings: LogSettings, column: int) -> TimeColumn:
    name, numbers = layout.names[column], layout.numbers(column)
    stated = parse_name(name, layout.written_unit(column) or layout.units[column]).unit
    unit = settings.unit.get("time") or (stated.symbol if stated and stated.quantity == "time" else "")
    typical, offset_s = statistics.median(numbers), 0.0
    is_told = bool(unit) or "time" in settings.scale
    if not is_told:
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
    is_assumed = not (is_told or dated)
    remark = f"{name} ({'taken as ' * is_assumed}{origin})"
    return TimeColumn([column], lambda: _each(read), dated, remark, is_assumed, is_elapsed=not dated)
