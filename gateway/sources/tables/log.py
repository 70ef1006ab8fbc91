"""The tables of some files, one after another, as one log."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.config.log import LogSettings
from gateway.errors import InputError
from gateway.signals.files import LogFile
from gateway.sources.log import Log
from gateway.sources.tables.layout import TRIAL_LINES, Layout, find_layout
from gateway.sources.tables.long import long_kind
from gateway.sources.tables.sheets import Sheet, sheets_of
from gateway.sources.tables.table import Block, Table
from gateway.sources.tables.wide import WideTable

UNKNOWN_PAUSE_S = 3600
"""Put between files whose times start over: long enough that no charge is counted across it."""


class TableLog(Log):
    def __init__(self, files: list[LogFile], settings: LogSettings) -> None:
        super().__init__()
        self.tables = [table for file in files for table in self._tables_in(file, settings)]
        first = self.tables[0]
        self.cells, self.dated = first.mapping.cells, first.time.dated
        self.current_positive = first.settings.current_positive
        for table in self.tables:
            if table.mapping.cells != self.cells:
                raise InputError(
                    f"{table.sheet.name}: has {table.mapping.cells} cells, but {first.sheet.name} has "
                    f"{self.cells}. The files of one log must come from one pack"
                )
            if table.time.dated != self.dated:
                raise InputError(f"{table.sheet.name} and {first.sheet.name}: only one of them has dates")
        if self.dated:
            self.tables.sort(key=lambda table: table.start_s)
        self.detected += dict.fromkeys(line for table in self.tables for line in table.describe())
        if len(self.tables) > 1:
            self.detected.append(f"parts: {len(self.tables)}, ordered by {'date' if self.dated else 'name'}")
        self.warnings += dict.fromkeys(text for table in self.tables for text in table.mapping.warnings)
        self._done = 0

    def __iter__(self) -> Iterator[Samples]:
        return (samples for samples, _ in self._blocks())

    @property
    def share_read(self) -> float:
        reading = sum(table.sheet.file.share_read for table in self.tables[self._done : self._done + 1])
        return (self._done + reading) / len(self.tables)

    def read_all(self) -> tuple[Samples, Floats | None]:
        blocks = list(self._blocks())
        samples = Samples.concatenate([block for block, _ in blocks])
        if all(soc is None for _, soc in blocks):
            return samples, None
        parts = [np.full(len(block), math.nan) if soc is None else soc for block, soc in blocks]
        return samples, np.concatenate(parts)

    def _tables_in(self, file: LogFile, settings: LogSettings) -> list[Table]:
        """A workbook's sheets of notes and summaries are passed over."""
        tables: list[Table] = []
        errors = []
        for sheet in sheets_of(file, settings):
            try:
                layout = find_layout(sheet, settings.decimal)
                tables.append(self._table(sheet, layout, settings))
                del layout.sample[TRIAL_LINES:]  # a log may have thousands of files
            except InputError as error:
                errors.append(str(error))
        if not tables:
            raise InputError("\n".join(errors) or f"{file.name}: has no sheets")
        self.detected += [f"passed over {error.split('. ')[0][:160]}" for error in errors]
        return tables

    def _table(self, sheet: Sheet, layout: Layout, settings: LogSettings) -> Table:
        """Wide if it has columns for several cells, else long if a column names cells or signals."""
        parts = sheet, layout, settings, self.skipped, self.rejected
        try:
            wide = WideTable(*parts)
        except InputError:
            if kind := long_kind(sheet, layout, settings.column):
                return kind(*parts)
            raise
        kind = long_kind(sheet, layout, settings.column) if wide.mapping.cells == 1 else None
        return kind(*parts) if kind else wide

    def _blocks(self) -> Iterator[Block]:
        end_s, shift_s = -math.inf, 0.0
        for done, table in enumerate(self.tables):
            self._done = done
            blocks = _reversed(table.blocks()) if table.newest_first else table.blocks()
            for at, (samples, soc_ref) in enumerate(blocks):
                if at == 0 and not self.dated and samples.time_s[0] + shift_s < end_s:
                    shift_s = end_s + UNKNOWN_PAUSE_S - samples.time_s[0]
                    self.warnings.append(
                        f"The time starts over in {table.sheet.name}, which is taken to follow after a pause."
                    )
                if shift_s:
                    samples = replace(samples, time_s=samples.time_s + shift_s)
                end_s = float(samples.time_s[-1])
                yield samples, soc_ref
        if end_s == -math.inf:
            raise InputError("\n".join([f"{self.tables[0].sheet.name}: has no usable rows", *self.losses()]))


def _reversed(blocks: Iterator[Block]) -> Iterator[Block]:
    """Last row first, by way of a temporary file."""
    with tempfile.TemporaryFile() as spill:
        places = []
        for samples, soc_ref in blocks:
            columns = {field.name: getattr(samples, field.name) for field in fields(samples)}
            columns = {name: c for name, c in (columns | {"soc_ref": soc_ref}).items() if c is not None}
            places.append((spill.tell(), list(columns)))
            for column in columns.values():
                np.save(spill, column[::-1])
        for start, names in reversed(places):
            spill.seek(start)
            columns = {name: np.load(spill) for name in names}
            soc_ref = columns.pop("soc_ref", None)
            yield Samples(**columns), soc_ref
