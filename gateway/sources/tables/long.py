"""Tables whose rows each hold only a part of a sample: one cell, one signal, or a few columns."""

import math
import re
import sqlite3
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from gateway.config.signal_roles import LEFT_OUT, PER_CELL_ROLES, Role
from gateway.config.units import find_unit
from gateway.errors import InputError
from gateway.signals.assembler import CURRENT_LASTS_S, Assembler
from gateway.signals.build import MAX_CELLS
from gateway.signals.channels import Mapping, Signal
from gateway.signals.detect import detect
from gateway.signals.files import natural_order
from gateway.signals.names import parse_name
from gateway.signals.tally import Tally
from gateway.signals.values import in_unit, split_number
from gateway.sources.log import Block
from gateway.sources.tables.layout import SAMPLE_ROWS, Layout, all_texts, signal_of
from gateway.sources.tables.rows import RowReader
from gateway.sources.tables.sheets import MAX_FIELDS, Sheet
from gateway.sources.tables.table import Table

HEADINGS = {
    "cell": re.compile(r"(cell|zelle)[\W_]*(id|no|nr|num|number|index|idx|name)?\W*|tags"),
    "module": re.compile(r"(module|modul|bank)[\W_]*(id|no|nr|num|number|index|idx|name)?\W*"),
    "signal": re.compile(
        r"_?(signal|entity|topic|field|measurement|metric|sensor|variable|channel|parameter|key|tag|name|pid)"
        r"[\W_]*(id|name)?"
    ),
    "device": re.compile(r"(device|host|pack|battery|bms|serial|module|modul|bank)[\W_]*(id|no|name)?"),
    "value": re.compile(r"_?(value|val|state|reading|physical[\W_]*value)"),
    "unit": re.compile(r"units?|unit_of_measurement"),
}
SHARED_TIME_INTERVAL_S = 1e-4
LONE_TIME_INTERVAL_S = 1.0
"""Readings that each have their own time are gathered into a row about this often."""
UNCHANGED_S = 86400.0
"""How long a current is believed where only changes are written."""
BLOCK_ROWS = 500
Reading = tuple[float, int, float]
"""A time, the place of a channel in the mapping, and a converted value."""


class LongTable(Table):
    """Its readings are sorted by time on disk, then gathered as a live source's are."""

    in_any_order = True

    @abstractmethod
    def readings(self) -> Iterator[Reading]: ...

    def blocks(self) -> Iterator[Block]:
        try:
            with closing(sqlite3.connect("")) as spill:  # a temporary file
                spill.execute("CREATE TABLE reading (time_s, channel, value)")
                spill.executemany("INSERT INTO reading VALUES (?, ?, ?)", self.readings())
                yield from self._gather(spill)
        except sqlite3.OperationalError as error:
            raise InputError(
                f"{self.sheet.name}: cannot be sorted by time: {error}. Set TMPDIR to a folder with room"
            ) from None

    def keys(self, *roles: str) -> list[int]:
        found = (heading(self.layout, self.settings.column, role, self.sheet.name) for role in roles)
        return [column for column in found if column is not None]

    def survey(self, columns: list[int]) -> Iterator[tuple[str, ...]]:
        """Some columns of every row. What is wrong with the rows is counted when they are read."""
        for rows in RowReader(self.sheet, self.layout, [], columns, Tally(), Tally()):
            yield from zip(*(map(str.strip, texts) for texts in rows.texts), strict=True)

    def _gather(self, spill: sqlite3.Connection) -> Iterator[Block]:
        mapping = self.mapping
        count, times = spill.execute("SELECT count(*), count(DISTINCT time_s) FROM reading").fetchone()
        is_snapshots = count > times * mapping.cells / 2
        interval_s = SHARED_TIME_INTERVAL_S if is_snapshots else LONE_TIME_INTERVAL_S
        on_change = self.dialect.on_change
        lasts_s = UNCHANGED_S if on_change else CURRENT_LASTS_S
        assembler = Assembler(mapping.cells, mapping.probes, interval_s, on_change, lasts_s)
        for time_s, at, value in spill.execute("SELECT * FROM reading ORDER BY time_s, rowid"):
            assembler.add(time_s, mapping.channels[at].role, mapping.channels[at].index, value)
            if assembler.rows >= BLOCK_ROWS and (samples := assembler.take()):
                yield samples, None
        if samples := assembler.take(math.inf):
            yield samples, None


@dataclass(slots=True)
class _Seen:
    """The first values of one signal."""

    unit: str = ""
    numbers: list[float] = field(default_factory=list)
    worded: bool = False

    def add(self, text: str, layout: Layout, unit: str = "") -> None:
        if len(self.numbers) >= SAMPLE_ROWS or not text:
            return
        if (number := split_number(text, layout.decimal)) is None:
            self.worded = True
            return
        self.unit = self.unit or number[1] or unit
        value = in_unit(*number, self.unit)
        # Zeros stand for no answer yet in some logs, and must not crowd out what follows them.
        if value is not None and not math.isnan(value) and (value or not self.numbers):
            self.numbers.append(value)

    def signal(self, name: str) -> Signal:
        return signal_of(name, self.unit, self.numbers, self.worded)


class SparseTable(LongTable):
    """A column per signal, but each row fills only those that were just read."""

    def find_mapping(self) -> Mapping:
        columns = [at for at, name in enumerate(self.layout.names) if name]
        self._seen = {at: _Seen() for at in columns}
        for row in self.survey(columns):
            for at, text in zip(columns, row, strict=True):
                if text:
                    self._seen[at].add(text, self.layout, self.layout.units[at])
        signals = [seen.signal(self.layout.names[at]) for at, seen in self._seen.items()]
        return detect(signals, self.settings, self.sheet.name)

    def readings(self) -> Iterator[Reading]:
        channels = self.mapping.channels
        columns = [self.layout.names.index(channel.name) for channel in channels]
        for time_s, rows in self.timed_rows(columns, [], [self._seen[at].unit for at in columns]):
            for row, at in np.argwhere(np.isfinite(rows.numbers)).tolist():
                if not math.isnan(value := channels[at].conversion(float(rows.numbers[row, at]))):
                    yield float(time_s[row]), at, value


class RowPerCell(LongTable):
    """As in: time, cell, voltage, current."""

    def find_mapping(self) -> Mapping:
        self._keys = self.keys("module", "cell")
        others = [at for at, name in enumerate(self.layout.names) if name and at not in self._keys]
        late = {at: _Seen() for at in others if not self.layout.texts(at)}
        names: Counter[tuple[str, ...]] = Counter()
        for row in self.survey([*self._keys, *late]):
            name = row[: len(self._keys)]
            if any(map(str.isdigit, name[-1])):
                names[name] += 1
            if len(names) > MAX_CELLS:
                raise InputError(f"{self.sheet.name}: names more than {MAX_CELLS} cells")
            for (at, seen), text in zip(late.items(), row[len(name) :], strict=True):
                seen.add(text, self.layout, self.layout.units[at])
        signals = [
            late[at].signal(self.layout.names[at]) if at in late else self.layout.signal(at) for at in others
        ]
        mapping = detect(signals, self.settings, self.sheet.name)
        self._columns = mapping.channels
        if not names:
            raise InputError(f"{self.sheet.name}: {self.layout.names[self._keys[-1]]} holds no cell numbers")
        fewest = 2 if max(names.values()) > 2 else 1  # a row of totals names no cell
        cells = [name for name, rows in names.items() if rows >= fewest]
        cells.sort(key=lambda name: [natural_order(part) for part in name])
        self._places: dict[tuple[Role, tuple[str, ...]], int] = {}
        mapping.channels = []
        for channel in self._columns:
            for index, cell in enumerate(cells if channel.role in PER_CELL_ROLES else [()]):
                self._places[channel.role, cell] = len(mapping.channels)
                mapping.channels.append(replace(channel, index=index))
        mapping.patterns["cell"] = " and ".join(self.layout.names[at] for at in self._keys)
        mapping.remarks["cell"] = f"a row per cell, {len(cells)} cells, cell 1 is {' '.join(cells[0])}"
        return mapping

    def readings(self) -> Iterator[Reading]:
        columns = [self.layout.names.index(channel.name) for channel in self._columns]
        probes = [at for (role, _), at in self._places.items() if role == "temperature"]
        for time_s, rows in self.timed_rows(columns, self._keys):
            cells = zip(*(map(str.strip, texts) for texts in rows.texts), strict=True)
            for row_s, cell, numbers in zip(time_s.tolist(), cells, rows.numbers.tolist(), strict=True):
                for channel, raw in zip(self._columns, numbers, strict=True):
                    if math.isnan(value := channel.conversion(raw)):
                        continue
                    at = self._places.get((channel.role, cell if channel.role in PER_CELL_ROLES else ()))
                    if at is not None:
                        yield row_s, at, value
                    elif channel.role == "temperature" and not any(cell):  # the pack's, and so each cell's
                        yield from ((row_s, probe, value) for probe in probes)


class RowPerSignal(LongTable):
    """As in: time, signal, value. It may take several columns to name a signal, as InfluxDB's tags do."""

    def find_mapping(self) -> Mapping:
        naming, cell = _signal_columns(self.sheet, self.layout, self.settings.column), self.keys("cell")
        self._keys = [*self.keys("value"), *naming, *cell]
        unit, width = self.keys("unit"), len(self._keys)
        seen: dict[tuple[str, ...], _Seen] = defaultdict(_Seen)
        for row in self.survey(self._keys + unit):
            seen[row[1:width]].add(row[0], self.layout, "".join(row[width:]))
            if len(seen) > MAX_FIELDS:
                raise InputError(f"{self.sheet.name}: names more than {MAX_FIELDS:,} signals")
        telling = _telling_parts([key[: len(naming)] for key in seen])
        self._signals: dict[tuple[str, ...], tuple[str, str]] = {}
        for key, own in seen.items():
            name = " ".join(filter(None, (key[at] for at in telling)))
            if cell and any(map(str.isdigit, key[-1])):
                name = f"cell {key[-1]} {name}"
            # Home Assistant names each of InfluxDB's measurements after its unit.
            own.unit = own.unit or next(
                (part for part in key[: len(naming)] if part != name and find_unit(part)), ""
            )
            self._signals[key] = name, own.unit
        signals = [own.signal(self._signals[key][0]) for key, own in seen.items()]
        mapping = detect(sorted(signals, key=lambda signal: signal.blank), self.settings, self.sheet.name)
        mapping.patterns["signal"] = " and ".join(self.layout.names[naming[at]] for at in telling)
        mapping.remarks["signal"] = f"a row per signal, values in {self.layout.names[self._keys[0]]}"
        return mapping

    def readings(self) -> Iterator[Reading]:
        places = {channel.name: at for at, channel in enumerate(self.mapping.channels)}
        wanted = {key: (places[name], unit) for key, (name, unit) in self._signals.items() if name in places}
        for time_s, rows in self.timed_rows([], self._keys):
            for row_s, line, text, *key in zip(time_s.tolist(), rows.line, *rows.texts, strict=True):
                if (found := wanted.get(tuple(map(str.strip, key)))) is None:
                    continue
                channel, number = self.mapping.channels[found[0]], split_number(text, self.layout.decimal)
                if number is None or (raw := in_unit(*number, found[1])) is None:
                    place = f"{self.sheet.place(line)}, {channel.name} = {text[:20]!r}"
                    self.rejected.add("not a number", place)
                elif not math.isnan(value := channel.conversion(raw)):
                    yield row_s, found[0], value


def long_kind(sheet: Sheet, layout: Layout, told: dict[Role, str]) -> type[LongTable] | None:
    cell, value = (heading(layout, told, role, sheet.name) for role in ("cell", "value"))
    naming = _signal_columns(sheet, layout, told)
    if value is not None and any(_varies(sheet, layout, column) for column in naming):
        return RowPerSignal
    return RowPerCell if cell is not None and _varies(sheet, layout, cell) else None


def heading(layout: Layout, told: dict[Role, str], role: str, place: str) -> int | None:
    """The column that `--column` names for this role, or else the one with a usual heading."""
    names = [name.lower() for name in layout.names]
    wanted = {str(known): name for known, name in told.items()}.get(role)
    if wanted is None:
        found = [at for at, name in enumerate(names) if HEADINGS[role].fullmatch(name)]
        return max(found, key=lambda at: len(set(layout.texts(at))), default=None)
    if wanted.lower() not in (*names, LEFT_OUT):
        raise InputError(f"{place}: has no column {wanted}, which --column {role}= names")
    return None if wanted.lower() == LEFT_OUT else names.index(wanted.lower())


def _signal_columns(sheet: Sheet, layout: Layout, told: dict[Role, str]) -> list[int]:
    """Those with a usual heading, or else, if no column is itself a signal, all that hold words."""
    if "signal" in told:
        return [at for at in [heading(layout, told, "signal", sheet.name)] if at is not None]

    def headed(*roles: str) -> list[int]:
        return [
            at
            for at, name in enumerate(layout.names)
            if any(HEADINGS[r].fullmatch(name.lower()) for r in roles)
        ]

    if named := headed("signal"):
        return named + headed("device")
    if any(parse_name(name).quantity in ("current", "voltage") for name in layout.names):
        return []
    worded = [at for at in range(len(layout.names)) if layout.texts(at) and not layout.kind(at)]
    return [at for at in worded if at not in headed("unit", "value", "cell")]


def _telling_parts(keys: list[tuple[str, ...]]) -> list[int]:
    """The fewest parts of these keys that tell them apart."""

    def distinct(parts: list[int]) -> int:
        return len({tuple(key[at] for at in parts) for key in keys})

    telling: list[int] = []
    for at in sorted(range(len(keys[0])) if keys else (), key=lambda at: -distinct([at])):
        if not telling or distinct([*telling, at]) > distinct(telling):
            telling.append(at)
    return sorted(telling)


def _varies(sheet: Sheet, layout: Layout, column: int) -> bool:
    texts = filter(None, map(str.strip, all_texts(sheet, layout, column)))
    first = next(texts, "")
    return any(text not in (first, layout.names[column]) for text in texts)
