"""Names each column for detection, where names repeat, are numbers, or are missing altogether."""

import re
from collections import Counter
from itertools import groupby

import numpy as np

from cell_agent.samples import Floats
from gateway.config.signal_roles import Role
from gateway.errors import InputError
from gateway.signals.candidates import like_a_working_cell
from gateway.signals.refusals import column_flag
from gateway.sources.tables.layout import Layout
from gateway.sources.tables.time_column import UNIX_S

CELL_LIKENESS = 0.25
"""Columns whose typical values lie within this share of each other may be the cells of one pack."""
SUM_LIKENESS = 0.03
MOST_ROWS = 0.9
_COLUMN_RANGE = re.compile(r"(\d{1,5})(?:-(\d{1,5}))?")
_AGGREGATE = re.compile(r"(?<![a-z])(?:mean|median|last|first)(?![a-z])_?", re.IGNORECASE)


def name_columns(layout: Layout, told: dict[Role, str], place: str) -> dict[Role, str]:
    """Renames the layout's columns. Returns `told` with names in place of numbers."""
    if not layout.has_header:
        return _by_name(layout, _guess_headerless(layout, told, place))
    names = layout.names
    for at, name in enumerate(names[1:], 1):
        if name == "Units" and (units := layout.texts(at)):  # as beside Maccor's auxiliary channels
            names[at - 1] += f" ({units[0]})"
    if told.get("voltage", "cell ").startswith("cell ") and {"1", "2"} <= set(names):
        names[:] = [f"cell {name}" if name.isdigit() else name for name in names]
    if not _AGGREGATE.search(" ".join(told.values())) and 2 * sum(
        bool(_AGGREGATE.search(name)) for name in names
    ) > len(names):
        # Grafana and InfluxDB name each series after the function that thinned it out in time.
        names[:] = [_AGGREGATE.sub("", name) for name in names]
    at = 0
    for name, run in [(name, len(list(own))) for name, own in groupby(names)]:
        if name and run > 1:
            names[at : at + run] = [f"{name} #{n}" for n in range(1, run + 1)]
        at += run
    return _by_name(layout, told)


def repeats_warning(layout: Layout, used: dict[str, Role]) -> list[str]:
    """A name that stands twice means its first column."""
    counts = Counter(layout.names)
    for name, role in used.items():
        if counts[name] > 1:
            second = layout.names.index(name, layout.names.index(name) + 1) + 1
            return [
                f"More than one column is named {name}, and the first of each name is read. For another, "
                f"give its number, as in {column_flag(role, str(second))}; a range of cells is written as "
                "3-18"
            ]
    return []


def _by_name(layout: Layout, told: dict[Role, str]) -> dict[Role, str]:
    named, names = dict(told), layout.names
    for role, text in told.items():
        asked = _span(text)
        span = range(asked.start, min(asked.stop, len(names)))
        if span and span.start >= 0 and text not in names:
            stem = f"{role} " if not layout.has_header else f"{role} in columns {text}, number "
            if len(span) > 1:
                names[span.start : span.stop] = [f"{stem}{n}" for n in range(1, len(span) + 1)]
            elif names.count(names[span.start]) > 1 or not names[span.start]:
                names[span.start] = f"{names[span.start]} in column {text}".strip()
            named[role] = f"{stem}{{n}}" if len(span) > 1 else names[span.start]
    return named


def _guess_headerless(layout: Layout, told: dict[Role, str], place: str) -> dict[Role, str]:
    """The time is the first column that runs on, and the cells are the longest run of like voltages."""
    values = {at: layout.values(at) for at in range(len(layout.names)) if layout.kind(at) == "number"}
    columns = dict(told)
    if "time" not in columns and (time := _first_running(layout, values)) is not None:
        columns["time"] = str(time + 1)
    free = {at: own for at, own in values.items() if not any(at in _span(text) for text in columns.values())}
    if "voltage" not in columns and (cells := _cell_run(free)):
        columns["voltage"] = f"{cells[0] + 1}-{cells[-1] + 1}" if len(cells) > 1 else str(cells[0] + 1)
    if cells := [at for at in values if at in _span(columns.get("voltage", ""))]:
        free = {at: own for at, own in free.items() if at not in cells}
        sum_v = np.nansum([values[at] for at in cells], axis=0)
        packs = [at for at, own in free.items() if len(cells) > 1 and _is_about(own, sum_v)]
        if "pack_voltage" not in columns and packs:
            columns["pack_voltage"] = str(packs[0] + 1)
            del free[packs[0]]
        # A column of watts gives the current away.
        currents = [
            at for at, own in free.items() if any(_is_about(other, own * sum_v) for other in free.values())
        ]
        if "current" not in columns and len(currents := currents or list(free)) == 1:
            columns["current"] = str(currents[0] + 1)
    needed: tuple[Role, ...] = ("time", "voltage", "current")
    if missing := [role for role in needed if role not in columns]:
        row = layout.sample[len(layout.sample) // 2]
        shown = ", ".join(f"{at}: {text.strip()[:20]}" for at, text in enumerate(row[:30], 1))
        raise InputError(
            f"{place}: has no header, and its values do not show the {' and the '.join(missing)}. Give the "
            f"column's number: {' '.join(column_flag(role, 'NUMBER') for role in missing)}. "
            f"A range of cells is written as 3-18. One row has {shown}"
        )
    return columns


def _span(text: str) -> range:
    found = _COLUMN_RANGE.fullmatch(text)
    return range(int(found[1]) - 1, int(found[2] or found[1])) if found else range(0)


def _first_running(layout: Layout, values: dict[int, Floats]) -> int | None:
    """Dates outrank a number that merely rises, such as a count of the rows."""
    dated, rising = [], []
    for at in range(len(layout.names)):
        known = values[at][np.isfinite(values[at])] if at in values else np.empty(0)
        steps = np.sign(np.diff(known))
        is_one_way = abs(steps.sum()) > MOST_ROWS * np.count_nonzero(steps)
        if layout.kind(at) in ("date", "clock") or (is_one_way and np.median(known) > UNIX_S[0]):
            dated.append(at)
        elif is_one_way and not all(map(like_a_working_cell, known)):
            rising.append(at)
    return next(iter(dated + rising), 0 if layout.kind(0) else None)


def _cell_run(values: dict[int, Floats]) -> list[int]:
    runs: list[list[int]] = []
    usual = 0.0
    for at, own in values.items():
        seen = [value for value in own if abs(value) > 0]
        if not seen or sum(map(like_a_working_cell, seen)) < MOST_ROWS * len(seen):
            continue
        typical = float(np.median(seen))
        if typical < 0 or (typical < 10 and all(value.is_integer() for value in seen)):
            continue
        if not (runs and runs[-1][-1] == at - 1 and abs(typical - usual) < CELL_LIKENESS * usual):
            runs.append([])
            usual = typical
        runs[-1].append(at)
    runs.sort(key=len, reverse=True)
    return runs[0] if runs and (len(runs) == 1 or len(runs[0]) > len(runs[1])) else []


def _is_about(values: Floats, expected: Floats) -> bool:
    telling = np.abs(expected) > 0
    close = np.abs(values - expected)[telling] < SUM_LIKENESS * np.abs(expected[telling])
    return bool(telling.any() and close.mean() > MOST_ROWS)
