"""Chooses a table's time among its columns, and holds them against each other.

Dates say how much time has really passed, so they confirm an elapsed time and its unit. An elapsed time is
often finer, and then gives the steps while the dates give the start.
"""

import math
import statistics
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cell_agent.samples import Floats
from gateway.config.log import LogSettings
from gateway.config.signal_roles import LEFT_OUT
from gateway.config.units import UNITS
from gateway.errors import InputError
from gateway.signals.names import parse_name, word_set
from gateway.signals.refusals import column_flag, listing
from gateway.sources.tables.layout import Layout
from gateway.sources.tables.sheets import Sheet
from gateway.sources.tables.time_column import UNIX_S, WHOLE_TEST, Read, TimeColumn, named_column, open_time

PART_OF_TEST = word_set("step cycle cyc set relative delta dt remaining left to estimated")
MOST_CLOCKS = 6
RATE_TOLERANCE = 0.15
"""Wide enough for dates in whole seconds over a short log. The units lie a factor of 24 or more apart."""
FEWEST_TICKS = 5
REPEATS = 0.1
"""A time that stays the same from one row to the next more often than this is too coarse for the log."""
RESTART_S = 1.0
SLACK_TICKS = 3


def find_time(sheet: Sheet, layout: Layout, settings: LogSettings, is_cell_test: bool) -> TimeColumn:
    named = named_column(sheet, layout, settings, "time")
    ranked = sorted(_candidates(layout), key=lambda at: _merit(layout, at, is_cell_test), reverse=True)
    if named is None and not ranked:
        raise InputError(
            f"{sheet.name}: found no time among {listing(layout.names)}. "
            f"If one of them is it, name it with {column_flag('time', 'NAME')}. If not, record it too"
        )
    first = ranked[0] if named is None else named
    main = open_time(sheet, layout, settings, first)
    is_told = "time" in settings.unit | settings.scale | settings.offset
    if not main.is_elapsed and (named is not None or is_told):
        return main
    bare = settings.model_copy(update={"unit": {}, "scale": {}, "offset": {}})
    clocks = [main]
    for at in [at for at in ranked if at != first and all(_merit(layout, at, False)[:3])][:MOST_CLOCKS]:
        clocks.append(open_time(sheet, layout, bare, at))
    calendars = [clock for clock in clocks if not clock.is_elapsed]
    if settings.column.get("date", "").lower() == LEFT_OUT and main.is_elapsed:
        calendars = []
    reference = min(calendars or [main], key=lambda clock: repeats(layout, clock) > REPEATS)
    is_own_time = is_cell_test and _merit(layout, first, True)[3]
    if main.is_elapsed and reference is not main and (named is not None or is_told or is_own_time):
        confirmed = _confirmed(sheet, layout, settings, main, reference, may_rescale=not is_told)
        if confirmed or named is not None or not main.unit_is_assumed:
            return _anchored(confirmed or main, reference, layout, follows_dates=not is_cell_test)
    if named is None and (is_cell_test or repeats(layout, reference) > REPEATS):
        for clock in clocks:
            is_finer = repeats(layout, clock) < repeats(layout, reference) / 2
            if (
                clock.is_elapsed
                and clock is not reference
                and (is_finer or (is_cell_test and bool(calendars)))
            ):
                confirmed = _confirmed(sheet, layout, bare, clock, reference, may_rescale=True)
                if confirmed and (calendars or not reference.unit_is_assumed):
                    return _anchored(confirmed, reference, layout, follows_dates=True)
    return reference


def repeats(layout: Layout, time: TimeColumn) -> float:
    """The share of rows that have the time of the row before."""
    return float(np.mean(time.of_rows(layout.sample) == time.of_rows(layout.following)))


def tick_s(time_s: Floats) -> float:
    """A minute or a second if the times are that coarse, else 0."""
    known = time_s[np.isfinite(time_s)]
    return next((tick for tick in (60.0, 1.0) if len(known) and not (known % tick).any()), 0.0)


def _candidates(layout: Layout) -> list[int]:
    def is_time(column: int) -> bool:
        name = parse_name(layout.names[column], layout.units[column])
        is_step_count = layout.names[column] == "Ns"  # BioLogic's, and no nanoseconds
        is_named = name.quantity == "time" or layout.names[column] == "t"
        return layout.kind(column) != "number" or (is_named and not is_step_count)

    return [at for at in range(len(layout.names)) if layout.kind(at) and is_time(at)]


def _merit(layout: Layout, column: int, is_cell_test: bool) -> tuple[bool, ...]:
    """A cycler's own test time is steadier than its dates. For a pack, dates outlast a logger's restarts."""
    kind, words = layout.kind(column), parse_name(layout.names[column]).words
    numbers = layout.numbers(column) if kind == "number" else []
    has_day = kind == "clock" and any(layout.kind(at) == "day" for at in range(len(layout.names)))
    return (
        kind != "day",
        len(set(layout.texts(column))) > 1,
        not words & PART_OF_TEST,
        is_cell_test and (bool(words & WHOLE_TEST) or layout.names[column] == "time_s"),
        bool(numbers) and statistics.median(numbers) >= UNIX_S[0],
        kind == "date" or has_day,
        all(early <= late for early, late in pairwise(numbers)),
    )


def _confirmed(
    sheet: Sheet,
    layout: Layout,
    settings: LogSettings,
    time: TimeColumn,
    reference: TimeColumn,
    may_rescale: bool,
) -> TimeColumn | None:
    """`time` in the unit with which it keeps pace with `reference`. None if there is none."""
    own_s, true_s = time.of_rows(layout.sample), reference.of_rows(layout.sample)
    rates = []
    for lag in {1, len(own_s) // 10, len(own_s) // 2} - {0}:
        own, true = own_s[lag:] - own_s[:-lag], true_s[lag:] - true_s[:-lag]
        telling = (np.abs(true) >= FEWEST_TICKS * tick_s(true_s)) & (true != 0) & np.isfinite(own)
        rates += (own[telling] / true[telling]).tolist()
    if not rates:
        return None
    rate, column = statistics.median(rates), time.columns[0]
    if abs(rate - 1) < RATE_TOLERANCE:
        return replace(time, remark=time.remark.replace("taken as ", ""), unit_is_assumed=False)
    if not may_rescale or layout.kind(column) != "number":
        return None
    for unit in (unit.symbol for unit in UNITS if unit.quantity == "time"):
        trial = open_time(sheet, layout, settings.model_copy(update={"unit": {"time": unit}}), column)
        if confirmed := _confirmed(sheet, layout, settings, trial, reference, may_rescale=False):
            name, other = layout.names[column], layout.names[reference.columns[0]]
            warning = f"{name} is read in {unit}, whatever its label says, since {other} shows that."
            return replace(confirmed, warnings=() if time.unit_is_assumed else (warning,))
    return None


def _anchored(elapsed: TimeColumn, calendar: TimeColumn, layout: Layout, follows_dates: bool) -> TimeColumn:
    """The calendar dates the start and each restart, and with `follows_dates` also the end of each pause."""
    if calendar.unclear_dates:
        return replace(elapsed, unclear_dates=calendar.unclear_dates)
    slack_s = SLACK_TICKS * max(1.0, tick_s(calendar.of_rows(layout.sample)))

    def reader() -> Read:
        read_elapsed, read_dates = elapsed.reader(), calendar.reader()
        offset_s, last_s = math.nan, math.inf

        def read(texts: list[list[str]]) -> Floats:
            nonlocal offset_s, last_s
            time_s = read_elapsed(texts[:1])
            dates_s = read_dates(texts[1:]).tolist() if follows_dates else []
            for row, own_s in enumerate(time_s.tolist()):
                restarts = own_s < last_s - RESTART_S or not math.isfinite(offset_s)
                if restarts or follows_dates:
                    date_s = (
                        dates_s[row] if dates_s else read_dates([own[row : row + 1] for own in texts[1:]])[0]
                    )
                    if restarts or date_s - own_s - offset_s > slack_s:
                        offset_s = float(date_s) - own_s
                last_s = own_s if math.isfinite(own_s) else last_s
                time_s[row] = own_s + offset_s
            return time_s

        return read

    return replace(
        elapsed,
        columns=elapsed.columns + calendar.columns,
        reader=reader,
        dated=calendar.dated,
        remark=f"{elapsed.remark}, {'dated by' if calendar.dated else 'counted on from'} {calendar.remark}",
        date_order=calendar.date_order,
    )
