"""What some writers of tables mean but do not say. A row in DIALECTS adds one."""

import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gateway.config.log import LogSettings
from gateway.config.model import inherit
from gateway.errors import InputError
from gateway.signals.candidates import like_a_cell
from gateway.signals.detect import column_flag
from gateway.sources.tables.layout import Layout

CELL_LIKENESS = 0.25
"""Columns whose typical values lie within this share of each other may be the cells of one pack."""
SUM_LIKENESS = 0.03
_COLUMN_RANGE = re.compile(r"(\d{1,5})(?:-(\d{1,5}))?")


@dataclass(frozen=True, slots=True)
class Dialect:
    name: str = ""
    defaults: dict[str, Any] = field(default_factory=dict)
    """Log settings, which the user's outrank."""
    unsigned_voltages: bool = False
    """A minus before a cell's voltage is a mark, not a polarity."""

    def apply(self, settings: LogSettings) -> LogSettings:
        told = {key: value for key in self.defaults if (value := getattr(settings, key)) is not None}
        return settings.model_copy(update=inherit(self.defaults, told))


def _leafspy(layout: Layout, settings: LogSettings, place: str) -> Dialect | None:
    if not {"Pack Amps", "CP1"} <= set(layout.names):
        return None
    columns = {"time": "epoch time", "current": "Pack Amps", "bms_soc": "SOC"}
    filled = [name for at, name in enumerate(layout.names) if layout.numbers(at)]
    present = {role: name for role, name in columns.items() if name in filled} | {"voltage": "CP{n}"}
    layout.names.append("surplus")  # its rows are longer than its header
    layout.units.append("")
    defaults = {"column": present, "current_positive": "discharge", "scale": {"bms_soc": 1e-4}}
    return Dialect("LeafSpy", defaults, unsigned_voltages=True)


def _maccor(layout: Layout, settings: LogSettings, place: str) -> Dialect | None:
    if not {"Amps", "Volts", "State"} <= set(layout.names):
        return None
    for at, name in enumerate(layout.names[1:], 1):
        if name == "Units" and (units := layout.texts(at)):
            layout.names[at - 1] += f" ({units[0]})"
    return Dialect("Maccor", {"column": {"direction": "State"}})


def _numbered_cells(layout: Layout, settings: LogSettings, place: str) -> Dialect | None:
    """A header that names the cells by number alone."""
    if layout.has_header and "voltage" not in settings.column and {"1", "2"} <= set(layout.names):
        layout.names = [f"cell {name}" if name.isdigit() else name for name in layout.names]
    return None


def _headerless(layout: Layout, settings: LogSettings, place: str) -> Dialect | None:
    """Columns go by number: the time comes first, and the cells are the longest run of like voltages."""
    if layout.has_header:
        return None
    typical = {at: layout.signal(at).typical for at in range(1, len(layout.names)) if layout.numbers(at)}
    columns = {"time": "1", **settings.column}
    if "voltage" not in columns:
        free = {at: value for at, value in typical.items() if str(at + 1) not in columns.values()}
        columns["voltage"] = _cell_run(free, place)
    used = set()
    for role, text in columns.items():
        if found := _COLUMN_RANGE.fullmatch(text):
            span = range(int(found[1]) - 1, min(int(found[2] or found[1]), len(layout.names)))
            used |= set(span)
            if role == "voltage":
                sum_v = sum(typical.get(at, 0) for at in span)
            if len(span) > 1:
                layout.names[span.start : span.stop] = [f"{role} {n}" for n in range(1, len(span) + 1)]
                columns[role] = f"{role} {{n}}"
    rest = [at for at in typical if at not in used]
    if "pack_voltage" not in columns and "{n}" in columns["voltage"] and used:
        for at in [at for at in rest if abs(typical[at] - sum_v) < SUM_LIKENESS * abs(sum_v)][:1]:
            columns["pack_voltage"] = str(at + 1)
            rest.remove(at)
    if "current" not in columns:
        if len(rest) != 1:
            raise InputError(
                f"{place}: has no header, and the current could be any of {len(rest)} columns. "
                f"Give its number, as in {column_flag('current', str(rest[0] + 1 if rest else 2))}"
            )
        columns["current"] = str(rest[0] + 1)
    return _Renamed(defaults={"column": columns})


class _Renamed(Dialect):
    """Its columns are the user's own, under new names."""

    def apply(self, settings: LogSettings) -> LogSettings:
        return settings.model_copy(update=self.defaults)


def _cell_run(typical: dict[int, float], place: str) -> str:
    runs: list[list[int]] = []
    for at, value in typical.items():
        if value > 0 and like_a_cell(value):
            follows = runs and runs[-1][-1] == at - 1
            usual = statistics.median(typical[other] for other in runs[-1][:9]) if follows else 0
            runs += [] if abs(value - usual) < CELL_LIKENESS * usual else [[]]
            runs[-1].append(at)
    runs.sort(key=len, reverse=True)
    if not runs or (len(runs) > 1 and len(runs[0]) == len(runs[1])):
        raise InputError(
            f"{place}: has no header, and its values do not show where the cell voltages are. "
            "Give the columns' numbers, as in --column voltage=3-18 --column current=2"
        )
    first, last = runs[0][0] + 1, runs[0][-1] + 1
    return f"{first}-{last}" if last > first else str(first)


DIALECTS: tuple[Callable[[Layout, LogSettings, str], Dialect | None], ...] = (
    _leafspy,
    _maccor,
    _numbered_cells,
    _headerless,
)


def find_dialect(layout: Layout, settings: LogSettings, place: str) -> Dialect:
    """May rename the layout's columns."""
    return next(filter(None, (recognise(layout, settings, place) for recognise in DIALECTS)), Dialect())
