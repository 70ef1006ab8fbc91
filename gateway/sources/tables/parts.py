"""Finds the tables in a log's files and sheets, and which of them hold samples."""

import re
from contextlib import suppress
from dataclasses import dataclass

from gateway.config.log import LogSettings
from gateway.config.signal_roles import LEFT_OUT
from gateway.errors import InputError
from gateway.signals.files import LogFile
from gateway.signals.tally import Tally
from gateway.sources.tables.columns import name_columns
from gateway.sources.tables.dialects import find_dialect
from gateway.sources.tables.layout import Layout, find_layout
from gateway.sources.tables.long import SparseTable, long_kind
from gateway.sources.tables.sheets import Sheet, sheets_of
from gateway.sources.tables.table import Source, Table
from gateway.sources.tables.wide import WideTable

SUMMARY_SPACING = 3
"""A table with other columns than the finest, and rows this much further apart, sums that one up."""
SUMMARY_NAME = re.compile(r"statisti|summar|cycle|step", re.IGNORECASE)
SUMMARY_SHEET = re.compile(r", sheet (statisti|summar)", re.IGNORECASE)
CAUSES_SHOWN = 5


@dataclass(frozen=True, slots=True)
class _Header:
    names: list[str]
    units: list[str]


class Parts:
    """A file that was named must be readable. One that merely lies in a folder or a zip may be left out."""

    def __init__(self, files: list[LogFile], settings: LogSettings, skipped: Tally, rejected: Tally) -> None:
        self.tables: list[Table] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._settings, self._skipped, self._rejected = settings, skipped, rejected
        self._headers: dict[tuple[str, int], _Header] = {}
        """By the separator and the width of their rows, for the files that lack one."""
        self._errors: dict[LogFile, list[str]] = {file: [] for file in files}
        self._open_all(files)
        self._account_for_errors()
        self._drop_summaries()
        self._agree_on_dates()

    def _open_all(self, files: list[LogFile]) -> None:
        sheets: list[Sheet] = []
        for file in files:
            try:
                sheets += sheets_of(file, self._settings)
            except InputError as error:
                self._errors[file].append(str(error))
        opened: dict[int, Table] = {}
        waiting = dict(enumerate(sheets))
        for needs_header in (True, False):
            for at, sheet in list(waiting.items()):
                try:
                    layout = find_layout(sheet, self._settings.decimal)
                    if needs_header and not layout.has_header and len(sheets) > 1:
                        continue
                    opened[at] = self._open(sheet, layout, self._settings)
                except InputError as error:
                    self._errors[sheet.file].append(str(error))
                del waiting[at]
        self.tables = [opened[at] for at in sorted(opened)]

    def _open(self, sheet: Sheet, layout: Layout, settings: LogSettings) -> Table:
        shape = layout.body.delimiter, layout.width
        if not layout.has_header and (header := self._headers.get(shape)):
            layout.names, layout.units, layout.has_header = list(header.names), list(header.units), True
        dialect = find_dialect(layout.names)
        if dialect.several_headers and layout.body.header:
            layout = find_layout(sheet, settings.decimal, all_headers=True)
        header = _Header(list(layout.names), list(layout.units))
        if dialect.longer_rows:
            layout.names.append("surplus")
            layout.units.append("")
        own = settings.model_copy(update={"column": name_columns(layout, settings.column, sheet.name)})
        table = _table(
            Source(sheet, layout, dialect, dialect.apply(own, layout), self._skipped, self._rejected)
        )
        if layout.has_header:
            self._headers[shape] = header
        layout.forget_sample()  # a log may have thousands of files
        return table

    def _account_for_errors(self) -> None:
        """A workbook's sheets of notes are no fault, but its statistics are no stand-in for the samples."""
        readable = {
            table.sheet.file
            for table in self.tables
            if not (self._errors[table.sheet.file] and SUMMARY_SHEET.search(table.sheet.name))
        }
        self.tables = [table for table in self.tables if table.sheet.file in readable]
        failed = {
            file: "\n".join(errors) or f"{file.name}: has no sheets"
            for file, errors in self._errors.items()
            if file not in readable
        }
        if fatal := [error for file, error in failed.items() if file.is_named or not readable]:
            raise InputError("\n".join(fatal[:CAUSES_SHOWN]))
        self.warnings += [f"Left out {error}" for error in list(failed.values())[:CAUSES_SHOWN]]
        if len(failed) > CAUSES_SHOWN:
            self.warnings.append(f"{len(failed) - CAUSES_SHOWN} more files cannot be read, and are left out.")
        for file, errors in self._errors.items():
            self.notes += [
                f"passed over: {error.split('. ')[0][:160]}" for error in errors if file in readable
            ]

    def _drop_summaries(self) -> None:
        finest = min(self.tables, key=lambda table: table.step_s)
        finest_of: dict[LogFile, Table] = {}
        for table in sorted(self.tables, key=lambda table: table.step_s):
            finest_of.setdefault(table.sheet.file, table)

        def sums_up(table: Table, other: Table) -> bool:
            return table.layout.names != other.layout.names and table.step_s > SUMMARY_SPACING * other.step_s

        for table in list(self.tables):
            file = table.sheet.file
            may_sum_up = not file.is_named and SUMMARY_NAME.search(file.member or file.path.name)
            if sums_up(table, finest_of[file]) or (may_sum_up and sums_up(table, finest)):
                self.tables.remove(table)
                self.notes.append(f"passed over: {table.sheet.name}, which sums up the samples")

    def _agree_on_dates(self) -> None:
        """One file's dates tell the order of day and month in the others."""
        orders = {table.time.date_order for table in self.tables} - {None, "ymd"}
        if len(orders) == 1:
            self._reopen(
                {"date_order": orders.pop()}, [table for table in self.tables if table.time.unclear_dates]
            )
        if unclear := [table for table in self.tables if table.time.unclear_dates]:
            is_alone = len(self.tables) == 1
            for table in unclear:
                if not (table.time.is_elapsed or (is_alone and table.time.is_usable)):
                    raise InputError(f"{table.sheet.name}: {table.time.unclear_dates}")
            if not (is_alone and unclear[0].time.is_elapsed):
                self.warnings.append(f"The log is read without its dates: {unclear[0].time.unclear_dates}")
        dated = [table for table in self.tables if table.time.dated]
        if len(dated) < len(self.tables) and all(table.time.is_elapsed for table in dated):
            self._reopen({"column": self._settings.column | {"date": LEFT_OUT}}, dated)

    def _reopen(self, changes: dict[str, object], tables: list[Table]) -> None:
        settings = self._settings.model_copy(update=changes)
        for table in tables:
            layout = find_layout(table.sheet, settings.decimal)
            self.tables[self.tables.index(table)] = self._open(table.sheet, layout, settings)


def _table(source: Source) -> Table:
    """Wide if its rows hold several cells, else long if a column names cells or signals."""
    sheet, layout, told = source.sheet, source.layout, source.settings.column
    try:
        wide = WideTable(source)
    except InputError:
        if kind := long_kind(sheet, layout, told):
            return kind(source)
        if layout.is_sparse or layout.body.further:
            return SparseTable(source)
        if not all(layout.texts(at) for at, name in enumerate(layout.names) if name):
            with suppress(InputError):  # the cells may begin further down
                return SparseTable(source)
        raise
    if wide.mapping.cells == 1 and (kind := long_kind(sheet, layout, told)):
        return kind(source)
    is_whole = source.dialect.row_is_sample or not layout.is_sparse or wide.has_whole_rows
    return wide if is_whole else SparseTable(source)
