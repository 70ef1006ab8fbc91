"""Turns each kind of table file into lines of text, so that one reader serves them all."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import chain, islice
from typing import Any
from warnings import catch_warnings

from gateway.config.log import LogSettings
from gateway.errors import InputError
from gateway.extras import needs_extra
from gateway.signals.files import LogFile
from gateway.signals.refusals import listing
from gateway.sources.tables.foreign import foreign_kind

BATCH_ROWS = 1000
DEEPEST_FIELD = 4
MAX_FIELDS = 10_000
_ONE_FIELD = str.maketrans('\t\r\n"', "    ")


@dataclass(frozen=True, slots=True)
class Sheet:
    """One table. Each call of `batches` reads it from the start."""

    file: LogFile
    name: str
    batches: Callable[[], Iterator[list[str]]]
    delimiter: str | None = "\t"
    """None if it has to be found."""
    first_line: int = 1
    """0 where the header is no line of the file."""

    def place(self, line: int) -> str:
        return f"{self.name}, line {line}"


def sheets_of(file: LogFile, settings: LogSettings) -> list[Sheet]:
    if kind := foreign_kind(file):
        raise InputError(f"{file.name}: is {kind}")
    with file:
        start = file.binary.peek(512)[:512]
    if start.startswith(b"PK"):
        return _workbook_sheets(file, settings.sheet)
    if start.startswith(b"PAR1"):
        return [Sheet(file, file.name, partial(_parquet_lines, file), first_line=0)]
    text = partial(_text_lines, file, settings.encoding)
    if re.match(rb'[\s\0\xef\xbb\xbf\xfe\xff]*(\[[\s\0]*)?\{[\s\0]*"', start):
        return [Sheet(file, file.name, partial(_json_lines, file.name, text), first_line=0)]
    return [Sheet(file, file.name, text, delimiter=None)]


def _text_lines(file: LogFile, encoding: str | None) -> Iterator[list[str]]:
    with file:
        yield from file.line_batches(encoding)


def _line(values: Iterable[Any]) -> str:
    return "\t".join(map(_field, values))


def _field(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return repr(value) if isinstance(value, float) else str(value).translate(_ONE_FIELD)


def _flatten(record: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """A column for each entry of a list or a nested object, as in voltages_v_1."""
    flat = {}
    for key, value in record.items():
        if isinstance(value, list):
            value = {str(n): item for n, item in enumerate(value, 1)}
        if not isinstance(value, dict):
            flat[prefix + key] = value
        elif depth < DEEPEST_FIELD:
            flat |= _flatten(value, f"{prefix}{key}_", depth + 1)
    return flat


def _record_lines(batches: Iterator[list[dict[str, Any] | str]]) -> Iterator[list[str]]:
    """The first batch names the columns. What is no record passes as text, to be counted as a bad row."""
    names: list[str] | None = None
    for batch in batches:
        records = [record if isinstance(record, str) else _flatten(record) for record in batch]
        if names is None:
            keys = chain.from_iterable(record for record in records if isinstance(record, dict))
            names = list(dict.fromkeys(keys))[:MAX_FIELDS]
            yield [_line(names)]
        yield [_field(r) if isinstance(r, str) else _line(map(r.get, names)) for r in records]


def _json_lines(name: str, text: Callable[[], Iterator[list[str]]]) -> Iterator[list[str]]:
    batches = ([_json_record(line) for line in lines] for lines in text())
    first = next(batches, [])
    if not any(isinstance(record, dict) for record in first):
        raise InputError(f"{name}: is not JSON Lines, which has one whole object on each line")
    return _record_lines(chain([first], batches))


def _json_record(line: str) -> dict[str, Any] | str:
    try:
        record = json.loads(line.strip().removeprefix("[").rstrip(",]"))
    except (ValueError, RecursionError):
        return line.strip("[] ")
    return record if isinstance(record, dict) else line


@contextmanager
def _library_errors(file: LogFile, kind: str) -> Iterator[None]:
    """The libraries raise whatever their parsers meet in a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{file.name}: cannot be read as {kind}: {error}") from None


def _parquet_lines(file: LogFile) -> Iterator[list[str]]:
    with needs_extra("parquet", f"Reading {file.name}"):
        from pyarrow.parquet import ParquetFile
    with file, _library_errors(file, "Parquet"):
        table = ParquetFile(file.binary, buffer_size=1 << 16, pre_buffer=False)
        metadata = table.metadata
        file.check_size(sum(metadata.row_group(n).total_byte_size for n in range(metadata.num_row_groups)))
        yield from _record_lines(batch.to_pylist() for batch in table.iter_batches(BATCH_ROWS))


@contextmanager
def _workbook(file: LogFile) -> Iterator[Any]:
    with needs_extra("excel", f"Reading {file.name}"):
        from openpyxl import load_workbook
    with file, _library_errors(file, "an .xlsx workbook"):
        with catch_warnings(action="ignore"):  # of styles and charts that it does not know
            workbook = load_workbook(file.binary, read_only=True, data_only=True)
        yield workbook


def _workbook_sheets(file: LogFile, wanted: str | None) -> list[Sheet]:
    with _workbook(file) as workbook:
        titles = [sheet.title for sheet in workbook.worksheets]
    if wanted is not None and wanted not in titles:
        raise InputError(f"{file.name}: has no sheet {wanted}; it has {listing(titles)}")
    return [
        Sheet(file, f"{file.name}, sheet {title}", partial(_sheet_lines, file, title))
        for title in ([wanted] if wanted else titles)
    ]


def _sheet_lines(file: LogFile, title: str) -> Iterator[list[str]]:
    with _workbook(file) as workbook:
        sheet = workbook[title]
        sheet.reset_dimensions()  # some writers state a wrong size
        rows, width = sheet.iter_rows(values_only=True), 0
        while batch := list(islice(rows, BATCH_ROWS)):
            width = max(width, *map(len, batch))
            yield [_line([*row, *[None] * (width - len(row))]) for row in batch]
