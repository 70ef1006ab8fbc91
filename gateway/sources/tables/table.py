"""What wide and long tables share: a layout, a time and a mapping."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cell_agent.samples import Floats
from gateway.config.log import LogSettings
from gateway.config.signal_roles import Role
from gateway.signals.channels import Mapping
from gateway.signals.tally import Tally
from gateway.sources.log import Block
from gateway.sources.tables.dialects import Dialect
from gateway.sources.tables.layout import Layout
from gateway.sources.tables.rows import RowReader, Rows
from gateway.sources.tables.sheets import Sheet
from gateway.sources.tables.time_column import LATEST_S, named_column, on_the_files_day
from gateway.sources.tables.timing import find_time


@dataclass(frozen=True, slots=True)
class Source:
    """A sheet, and all that is known of it before its kind is."""

    sheet: Sheet
    layout: Layout
    dialect: Dialect
    settings: LogSettings
    skipped: Tally
    rejected: Tally


class Table(ABC):
    in_any_order = False
    """Whether `blocks` sorts the rows itself."""
    tick_s = 0.0
    """The step of a time so coarse that several rows share each value; else 0."""

    def __init__(self, source: Source) -> None:
        self.sheet, self.layout, self.dialect = source.sheet, source.layout, source.dialect
        self.skipped, self.rejected = source.skipped, source.rejected
        self.interpret(source.settings)

    def interpret(self, settings: LogSettings) -> None:
        self.settings = settings
        self.mapping = self.find_mapping()
        self.time = find_time(self.sheet, self.layout, settings, is_cell_test=self.mapping.cells == 1)
        if self.dialect.time_of_day and not self.time.dated:
            self.time = on_the_files_day(self.time, self.sheet, settings)
        time_s = self.time.of_rows(self.layout.sample)
        self.steps_s = self.time.of_rows(self.layout.following) - time_s
        """From each row of the sample to the next in the file."""
        steps_s = np.abs(self.steps_s[np.abs(self.steps_s) > 0])
        self.step_s = float(np.median(steps_s)) if len(steps_s) else math.inf
        time_s = time_s[np.isfinite(time_s)]
        self.start_s = float(np.median(time_s[:3])) if len(time_s) else 0.0
        self.newest_first = not self.in_any_order and np.sign(np.diff(time_s)).sum() < 0

    @abstractmethod
    def find_mapping(self) -> Mapping: ...

    @abstractmethod
    def blocks(self) -> Iterator[Block]: ...

    def describe(self) -> list[str]:
        kind = [self.dialect.name, "" if self.sheet.delimiter else self.layout.describe()]
        kind += ["newest row first"] if self.newest_first else []
        kind += ["rows of one time spread evenly until the next"] if self.tick_s else []
        table = [f"table: {', '.join(filter(None, kind))}"] if any(kind) else []
        return [*table, f"time: {self.time.remark}", *self.mapping.describe()]

    def named_column(self, role: Role) -> int | None:
        return named_column(self.sheet, self.layout, self.settings, role)

    def timed_rows(
        self, numbers: list[int], texts: list[int], units: Sequence[str] = ()
    ) -> Iterator[tuple[Floats, Rows]]:
        """The rows that have a time."""
        read, taken = self.time.reader(), len(self.time.columns)
        for rows in RowReader(
            self.sheet, self.layout, numbers, self.time.columns + texts, self.skipped, self.rejected, units
        ):
            time_s = read(rows.texts[:taken])
            timed = np.abs(time_s) < LATEST_S
            if not timed.all():
                first = int(np.argmin(timed))
                text = " ".join(own[first] for own in rows.texts[:taken])
                place = f"{self.sheet.place(rows.line[first])}, {text[:40]!r}"
                self.skipped.add("no readable time", place, int((~timed).sum()))
            if timed.any():
                kept = [list(compress(column, timed)) for column in rows.texts[taken:]]
                yield time_s[timed], Rows(rows.line[timed], rows.numbers[timed], kept)
