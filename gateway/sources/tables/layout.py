"""Finds a table's separator, header, units and decimal mark from its first lines."""

import csv
import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

from gateway.config.units import find_unit
from gateway.errors import InputError
from gateway.signals.channels import Signal
from gateway.signals.names import parse_name
from gateway.signals.times import duration_s, is_date
from gateway.signals.values import Decimal, decimal_mark, is_number, split_number
from gateway.sources.tables.sheets import Sheet

BLANKS = " "
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", BLANKS: "blanks"}
HEAD_LINES = 2000
"""The header must lie within these."""
HEAD_CHARS = 4_000_000
SAMPLE_ROWS = 120
TRIAL_LINES = 8
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_INFLUX_ANNOTATIONS = ("#group", "#datatype", "#default")
_COMMENT_MARKS = "#~% \ufeff"


@dataclass(slots=True)
class Layout:
    delimiter: str
    decimal: Decimal
    names: list[str]
    """Without a header, the columns' numbers from 1."""
    units: list[str]
    has_header: bool
    skip: int
    """Lines before the first row."""
    sample: list[list[str]]
    """Some rows from the start, in order."""

    def texts(self, column: int) -> list[str]:
        return [text for row in self.sample if column < len(row) and (text := row[column].strip())]

    def numbers(self, column: int) -> list[float]:
        found = (split_number(text, self.decimal) for text in self.texts(column))
        return [number[0] for number in found if number and not math.isnan(number[0])]

    def written_unit(self, column: int) -> str:
        """The unit that follows the values themselves, as in 3.91 V."""
        found = (split_number(text, self.decimal) for text in self.texts(column)[:TRIAL_LINES])
        return next((number[1] for number in found if number and number[1]), "")

    def signal(self, column: int) -> Signal:
        return signal_of(
            self.names[column], self.written_unit(column) or self.units[column], self.numbers(column)
        )

    def describe(self) -> str:
        header = "" if self.has_header else ", no header"
        return f"separated by {DELIMITERS[self.delimiter]}, decimal {self.decimal}{header}"


def signal_of(name: str, unit: str, numbers: list[float]) -> Signal:
    typical = statistics.median([number for number in numbers if number] or [0 if numbers else math.nan])
    return Signal(name, unit, typical, blank=not numbers)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def find_layout(sheet: Sheet, decimal: Decimal | None) -> Layout:
    lines = _head(sheet)
    filled = [line for line in lines if line.strip()]
    if not filled:
        raise InputError(f"{sheet.name}: is empty")
    trial = filled[-1 :: -max(1, len(filled) // (2 * TRIAL_LINES))][:TRIAL_LINES]
    delimiter = sheet.delimiter or _delimiter(trial)
    values = statistics.median_high(_values_in(split(line, delimiter)) for line in trial)
    names, units, skip = _header(lines, delimiter, values)
    body = [line for line in lines[skip:] if line.strip()]
    rows = (split(line, delimiter) for line in body[:: max(1, len(body) // SAMPLE_ROWS)])
    sample = [row for row in rows if _values_in(row, enough=2) >= 2]
    if not sample:
        first = filled[0][:60]
        raise InputError(f"{sheet.name}: found no rows of numbers under a header. It starts with {first!r}")
    decimal = decimal or decimal_mark(text for row in sample[:: len(sample) // 16 + 1] for text in row)
    has_header = bool(names)
    if not has_header:
        width = Counter(map(len, sample)).most_common(1)[0][0]
        names = [str(n) for n in range(1, width + 1)]
    units = [unit for _, unit in zip_longest(names, units[: len(names)], fillvalue="")]
    return Layout(delimiter, decimal, names, units, has_header, skip, sample)


def all_texts(sheet: Sheet, layout: Layout, column: int) -> Iterator[str]:
    """A whole column, the sample first: the file is read only if that tells the caller nothing."""
    yield from layout.texts(column)
    seen = 0
    for batch in sheet.batches():
        rows = (split(line, layout.delimiter) for line in batch[max(0, layout.skip - seen) :])
        yield from (row[column] for row in rows if column < len(row))
        seen += len(batch)


def _head(sheet: Sheet) -> list[str]:
    lines: list[str] = []
    size = 0
    for batch in sheet.batches():
        lines += batch
        size += sum(map(len, batch))
        if len(lines) >= HEAD_LINES or size >= HEAD_CHARS:
            break
    return lines[:HEAD_LINES]


def _delimiter(lines: list[str]) -> str:
    """The mark that parts the most values. Blanks also part a date from its time, so they count for less."""
    parted = {mark: sum(_values_in(split(line, mark)) for line in lines) for mark in DELIMITERS}
    return max(parted, key=lambda mark: parted[mark] * (0.6 if mark == BLANKS else 1))


def _is_value(text: str) -> bool:
    return is_number(text) or is_date(text) or not math.isnan(duration_s(text))


def _values_in(row: list[str], enough: int = 50) -> int:
    count = 0
    for text in row:
        count += _is_value(text)
        if count == enough:
            break
    return count


def _header(lines: list[str], delimiter: str, usual_values: int) -> tuple[list[str], list[str], int]:
    """The names, their units, and where the rows begin.

    Titles and settings may stand above. The header is the line among them that names the most quantities.
    """
    best: tuple[int, int] = (0, 0)
    names: list[str] = []
    units: list[str] = []
    skip, first_row, rows_in_turn = 0, None, 0
    for at, line in enumerate(lines):
        row = [text.strip() for text in split(line.lstrip(_COMMENT_MARKS), delimiter)]
        words = [text for text in row if text]
        values = _values_in(row)
        if not words or line.startswith(_INFLUX_ANNOTATIONS):
            continue
        if values >= max(2, usual_values // 2) and not _names_cells_by_number(words):
            first_row = at if first_row is None else first_row
            rows_in_turn += 1
            if rows_in_turn > TRIAL_LINES:
                break
            continue
        rows_in_turn = 0
        if names and skip == at and _is_units_row(words):
            units, skip = [text.strip("[]()") for text in row], at + 1
            continue
        merit = (sum(parse_name(text).quantity is not None for text in words), len(words))
        is_wide = len(words) >= max(2, usual_values // 2) and (not values or _names_cells_by_number(words))
        if is_wide and merit > best and (first_row is None or merit[0] >= 2):
            best, names, units, skip = merit, row, [], at + 1
    return names, units, skip if names else first_row or 0


def _names_cells_by_number(words: list[str]) -> bool:
    """As in: time, current, 1, 2, 3."""
    numbers = [text for text in words if _is_value(text)]
    counted = [[str(first + n) for n in range(len(numbers))] for first in (0, 1)]
    return len(numbers) <= len(words) - 2 and numbers in counted


def _is_units_row(words: list[str]) -> bool:
    words = [text for text in words if text != "-"]
    units = sum(bool(find_unit(text) or _BRACKETED.fullmatch(text)) for text in words)
    return 2 * units >= len(words) and not any(map(_is_value, words))
