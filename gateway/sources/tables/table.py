"""What wide and long tables share: a layout, a time and a mapping."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import compress

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.config.log import LogSettings
from gateway.config.signal_roles import Role
from gateway.signals.channels import Mapping
from gateway.signals.tally import Tally
from gateway.sources.tables.dialects import find_dialect
from gateway.sources.tables.layout import Layout
from gateway.sources.tables.rows import RowReader, Rows
from gateway.sources.tables.sheets import Sheet
from gateway.sources.tables.time_column import find_time, named_column

Block = tuple[Samples, Floats | None]
"""Samples, and their reference SOC if the table has one."""
LATEST_S = 1e11


class Table(ABC):
    in_any_order = False
    """Whether `blocks` sorts the rows itself."""

    def __init__(
        self, sheet: Sheet, layout: Layout, settings: LogSettings, skipped: Tally, rejected: Tally
    ) -> None:
        self.sheet, self.layout, self.skipped, self.rejected = sheet, layout, skipped, rejected
        self.dialect = find_dialect(layout, settings, sheet.name)
        self.settings = self.dialect.apply(settings)
        self.mapping = self.find_mapping()
        self.time = find_time(sheet, layout, self.settings, is_cell_test=self.mapping.cells == 1)
        rows = [row for row in layout.sample if len(row) > max(self.time.columns)]
        time_s = self.time.read(self.time.reader(), [[row[at] for row in rows] for at in self.time.columns])
        time_s = time_s[np.abs(time_s) < LATEST_S]
        self.start_s = float(np.median(time_s[:3])) if len(time_s) else 0.0
        self.newest_first = not self.in_any_order and np.sign(np.diff(time_s)).sum() < 0

    @abstractmethod
    def find_mapping(self) -> Mapping: ...

    @abstractmethod
    def blocks(self) -> Iterator[Block]: ...

    def describe(self) -> list[str]:
        kind = [self.dialect.name, "" if self.sheet.delimiter else self.layout.describe()]
        kind += ["newest row first"] if self.newest_first else []
        table = [f"table: {', '.join(filter(None, kind))}"] if any(kind) else []
        return [*table, f"time: {self.time.remark}", *self.mapping.describe()]

    def named_column(self, role: Role) -> int | None:
        return named_column(self.sheet, self.layout, self.settings, role)

    def place(self, line: int) -> str:
        return f"{self.sheet.name}, line {line}"

    def timed_rows(self, numbers: list[int], texts: list[int]) -> Iterator[tuple[Floats, Rows]]:
        """The rows that have a time."""
        read, taken = self.time.reader(), len(self.time.columns)
        for rows in RowReader(
            self.sheet, self.layout, numbers, self.time.columns + texts, self.skipped, self.rejected
        ):
            time_s = self.time.read(read, rows.texts)
            timed = np.abs(time_s) < LATEST_S
            if not timed.all():
                first = int(np.argmin(timed))
                place = f"{self.place(rows.line[first])}, {rows.texts[taken - 1][first][:40]!r}"
                self.skipped.add("no readable time", place, int((~timed).sum()))
            if timed.any():
                kept = [list(compress(column, timed)) for column in rows.texts[taken:]]
                yield time_s[timed], Rows(rows.line[timed], rows.numbers[timed], kept)
