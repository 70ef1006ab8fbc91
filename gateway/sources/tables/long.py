"""Tables with a row per cell, or per signal, in any order."""

import math
import re
import sqlite3
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from gateway.config.signal_roles import LEFT_OUT, PER_CELL_ROLES, Role
from gateway.errors import InputError
from gateway.signals.assembler import Assembler
from gateway.signals.build import MAX_CELLS
from gateway.signals.channels import Mapping
from gateway.signals.detect import detect
from gateway.signals.files import natural_order
from gateway.signals.tally import Tally
from gateway.signals.values import split_number
from gateway.sources.tables.layout import SAMPLE_ROWS, Layout, all_texts, signal_of
from gateway.sources.tables.rows import RowReader
from gateway.sources.tables.sheets import MAX_FIELDS, Sheet
from gateway.sources.tables.table import Block, Table

HEADINGS = {
    "cell": re.compile(r"(cell|zelle)[\W_]*(id|no|nr|num|number|index|idx|name)?\W*"),
    "module": re.compile(r"(module|modul|bank)[\W_]*(id|no|nr|num|number|index|idx|name)?\W*"),
    "signal": re.compile(
        r"_?(signal|entity|topic|field|metric|sensor|variable|channel|parameter|key|tag|name)[\W_]*(id|name)?"
    ),
    "value": re.compile(r"_?(value|val|state|reading|physical[\W_]*value)"),
    "unit": re.compile(r"units?|unit_of_measurement"),
}
SHARED_TIME_INTERVAL_S = 1e-4
LONE_TIME_INTERVAL_S = 1.0
"""Readings that each have their own time are gathered into a row about this often."""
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
        on_change = "last_changed" in self.layout.names  # Home Assistant's history
        assembler = Assembler(mapping.cells, mapping.probes, interval_s, on_change)
        for time_s, at, value in spill.execute("SELECT * FROM reading ORDER BY time_s, rowid"):
            assembler.add(time_s, mapping.channels[at].role, mapping.channels[at].index, value)
            if assembler.rows >= BLOCK_ROWS and (samples := assembler.take()):
                yield samples, None
        if samples := assembler.take(math.inf):
            yield samples, None


class RowPerCell(LongTable):
    """As in: time, cell, voltage, current."""

    def find_mapping(self) -> Mapping:
        self._keys = self.keys("module", "cell")
        others = [at for at, name in enumerate(self.layout.names) if name and at not in self._keys]
        mapping = detect([self.layout.signal(at) for at in others], self.settings, self.sheet.name)
        self._columns = mapping.channels
        names: Counter[tuple[str, ...]] = Counter()
        for name in self.survey(self._keys):
            if any(map(str.isdigit, name[-1])):
                names[name] += 1
            if len(names) > MAX_CELLS:
                raise InputError(f"{self.sheet.name}: names more than {MAX_CELLS} cells")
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
        for time_s, rows in self.timed_rows(columns, self._keys):
            cells = zip(*(map(str.strip, texts) for texts in rows.texts), strict=True)
            for row_s, cell, numbers in zip(time_s.tolist(), cells, rows.numbers.tolist(), strict=True):
                for channel, raw in zip(self._columns, numbers, strict=True):
                    at = self._places.get((channel.role, cell if channel.role in PER_CELL_ROLES else ()))
                    if at is not None and not math.isnan(value := channel.conversion(raw)):
                        yield row_s, at, value


class RowPerSignal(LongTable):
    """As in: time, signal, value. A column of cell numbers may stand beside the signal's name."""

    def find_mapping(self) -> Mapping:
        self._keys = self.keys("value", "signal", "cell")
        units: dict[str, str] = {}
        numbers: dict[str, list[float]] = defaultdict(list)
        for row in self.survey(self._keys + self.keys("unit")):
            name = _signal_name(*row[1 : len(self._keys)])
            if len(numbers[name]) < SAMPLE_ROWS and (number := split_number(row[0], self.layout.decimal)):
                units[name] = units.get(name) or number[1] or "".join(row[len(self._keys) :])
                numbers[name] += [] if math.isnan(number[0]) else [number[0]]
            if len(numbers) > MAX_FIELDS:
                raise InputError(f"{self.sheet.name}: names more than {MAX_FIELDS:,} signals")
        signals = [signal_of(name, units.get(name, ""), seen) for name, seen in numbers.items()]
        mapping = detect(signals, self.settings, self.sheet.name)
        mapping.patterns["signal"] = self.layout.names[self._keys[1]]
        mapping.remarks["signal"] = f"a row per signal, values in {self.layout.names[self._keys[0]]}"
        return mapping

    def readings(self) -> Iterator[Reading]:
        places = {channel.name: at for at, channel in enumerate(self.mapping.channels)}
        for time_s, rows in self.timed_rows([], self._keys):
            for row_s, line, text, *key in zip(time_s.tolist(), rows.line, *rows.texts, strict=True):
                if (at := places.get(_signal_name(*map(str.strip, key)))) is None:
                    continue
                channel, number = self.mapping.channels[at], split_number(text, self.layout.decimal)
                if number is None:
                    self.rejected.add("not a number", f"{self.place(line)}, {channel.name} = {text[:20]!r}")
                elif not math.isnan(value := channel.conversion(number[0])):
                    yield row_s, at, value


def long_kind(sheet: Sheet, layout: Layout, told: dict[Role, str]) -> type[LongTable] | None:
    cell, signal, value = (heading(layout, told, role, sheet.name) for role in ("cell", "signal", "value"))
    if signal is not None and value is not None and _varies(sheet, layout, signal):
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


def _signal_name(signal: str, cell: str = "") -> str:
    return f"cell {cell} {signal}" if any(map(str.isdigit, cell)) else signal


def _varies(sheet: Sheet, layout: Layout, column: int) -> bool:
    texts = filter(None, map(str.strip, all_texts(sheet, layout, column)))
    first = next(texts, "")
    return any(text not in (first, layout.names[column]) for text in texts)
