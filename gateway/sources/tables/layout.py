"""Finds a table's separator, header, units and decimal mark from its first lines."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Literal

import numpy as np

from cell_agent.samples import Floats
from gateway.config.units import find_unit
from gateway.errors import InputError
from gateway.signals.channels import Signal
from gateway.signals.names import parse_name
from gateway.signals.times import duration_s, has_clock, is_date
from gateway.signals.values import Decimal, decimal_mark, in_unit, is_number, split_number
from gateway.sources.tables.body import BLANKS, COMMENT_MARKS, Body, indent_of, split, unquoted
from gateway.sources.tables.sheets import Sheet

Kind = Literal["number", "date", "day", "clock"]
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", BLANKS: "blanks"}
HEAD_LINES = 2000
"""The header must lie within these."""
HEAD_CHARS = 4_000_000
SAMPLE_ROWS = 120
TRIAL_LINES = 8
FEWEST_LEVEL_NAMES = 5
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_DIGITS = re.compile(r"\d+")
_NO_HEADERS = ("#group", "#datatype", "#default", '{"', '[{"')
"""InfluxDB's annotations, and a protocol in JSON."""


@dataclass(slots=True)
class Layout:
    body: Body
    decimal: Decimal
    names: list[str]
    """Without a header, the columns' numbers from 1."""
    units: list[str]
    has_header: bool
    sample: list[list[str]]
    """Some rows from the start, in order."""
    following: list[list[str]]
    """The row after each of those."""
    _kinds: dict[int, Kind | None] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """Of most rows."""
        return statistics.mode(map(len, self.sample))

    @property
    def is_sparse(self) -> bool:
        """Whether many rows leave most of the columns empty."""
        counts = [sum(bool(text.strip(" -")) for text in row) for row in self.sample]
        return 4 * sum(2 * count <= len(self.names) for count in counts) >= len(counts)

    def texts(self, column: int) -> list[str]:
        return [text for row in self.sample if column < len(row) and (text := row[column].strip())]

    def values(self, column: int, following: bool = False) -> Floats:
        """One for each row of the sample; NaN where it has no number."""
        rows, unit = self.following if following else self.sample, self.written_unit(column)
        found = (split_number(row[column], self.decimal) if column < len(row) else None for row in rows)
        return np.array([in_unit(*number, unit) if number else None for number in found], float)

    def numbers(self, column: int) -> list[float]:
        return [value for value in self.values(column).tolist() if not math.isnan(value)]

    def kind(self, column: int) -> Kind | None:
        if column not in self._kinds:
            texts = self.texts(column)
            kinds = list(filter(None, (self._kind_of(text) for text in texts[:: len(texts) // 5 + 1])))
            self._kinds[column] = "date" if "date" in kinds else statistics.mode(kinds) if kinds else None
        return self._kinds[column]

    def written_unit(self, column: int) -> str:
        """The unit that follows the values themselves, as in 3.91 V."""
        found = (split_number(text, self.decimal) for text in self.texts(column)[:TRIAL_LINES])
        return next((number[1] for number in found if number and number[1]), "")

    def signal(self, column: int) -> Signal:
        values, unit = self.values(column).tolist(), self.written_unit(column) or self.units[column]
        worded = any(split_number(text, self.decimal) is None for text in self.texts(column)[:TRIAL_LINES])
        return signal_of(self.names[column], unit, values, worded, shares_rows=True)

    def forget_sample(self) -> None:
        del self.sample[TRIAL_LINES:], self.following[TRIAL_LINES:]

    def describe(self) -> str:
        remarks = [f"separated by {DELIMITERS[self.body.delimiter]}", f"decimal {self.decimal}"]
        if not self.body.header:
            remarks.append("with another file's header" if self.has_header else "no header")
        return ", ".join(
            remarks + ["without its rows for steps and cycles"] * bool(self.body.summary_columns)
        )

    def _kind_of(self, text: str) -> Kind | None:
        if is_date(text):
            return "date" if has_clock(text) else "day"
        if not math.isnan(duration_s(text)):
            return "clock"
        return "number" if not math.isnan((split_number(text, self.decimal) or (math.nan,))[0]) else None


def signal_of(
    name: str, unit: str, values: list[float], worded: bool = False, shares_rows: bool = False
) -> Signal:
    numbers = [value for value in values if not math.isnan(value)]
    typical = statistics.median([number for number in numbers if number] or [0 if numbers else math.nan])
    return Signal(name, unit, typical, not numbers, worded, tuple(values) if shares_rows else ())


def find_layout(sheet: Sheet, decimal: Decimal | None, all_headers: bool = False) -> Layout:
    """With `all_headers`, the whole file is searched for headers that bring further columns."""
    head = _head(sheet)
    if not (filled := [line for line in head if line.strip()]):
        raise InputError(f"{sheet.name}: is empty")
    body, units = _find_body(head, _trial(filled), sheet.delimiter)
    body.find_further_columns(sheet.batches() if all_headers else [head])
    lines = [line for _, own in body.lines([head]) for line in own if line.strip()]
    sample: list[list[str]] = []
    following = []
    stride = max(1, len(lines) // SAMPLE_ROWS)
    for start in range(0, len(lines), stride):
        at = min(start + len(sample) % stride, len(lines) - 1)  # so as not to keep step with a cycle of rows
        if _values_in(row := split(lines[at], body.delimiter), enough=2) >= 2:
            sample.append(row)
            following.append(split(lines[at + 1], body.delimiter) if at + 1 < len(lines) else [])
    if not sample or (len(lines) == 1 and not body.header):
        raise InputError(
            f"{sheet.name}: found no rows of numbers under a header. It starts with {filled[0][:60]!r}. "
            "A log has a row for each moment, with the time, the current and the cell voltages"
        )
    decimal = decimal or decimal_mark(text for row in sample[:: len(sample) // 16 + 1] for text in row)
    width = Counter(map(len, sample)).most_common(1)[0][0]
    names = body.header + body.further or [str(n) for n in range(1, width + 1)]
    units = [unit for _, unit in zip_longest(names, units[: len(names)], fillvalue="")]
    return Layout(body, decimal, names, units, bool(body.header), sample, following)


def all_texts(sheet: Sheet, layout: Layout, *columns: int) -> Iterator[str]:
    """Whole columns, joined by blanks. The sample comes first, so that the file may stay unread."""

    def rows() -> Iterator[list[str]]:
        yield from layout.sample
        for _, lines in layout.body.lines(sheet.batches()):
            yield from (split(line, layout.body.delimiter) for line in lines)

    return (" ".join(row[at].strip() for at in columns) for row in rows() if max(columns) < len(row))


def _trial(filled: list[str]) -> list[str]:
    """Lines that are surely rows: of some from the end, those with the most numbers."""
    spread = filled[-1 :: -max(1, len(filled) // (4 * TRIAL_LINES))][: 2 * TRIAL_LINES]
    lines = [
        line for line in dict.fromkeys(spread + filled[-TRIAL_LINES:]) if not line.startswith(_NO_HEADERS)
    ]
    lines.sort(key=lambda line: len(_DIGITS.findall(line)), reverse=True)
    return lines[:TRIAL_LINES] or filled[:1]


def _find_body(head: list[str], trial: list[str], delimiter: str | None) -> tuple[Body, list[str]]:
    """Also the row of units, if there is one."""
    quoted_whole = 2 * sum(unquoted(line) != line for line in trial) > len(trial)
    if quoted_whole:
        head, trial = list(map(unquoted, head)), list(map(unquoted, trial))
    delimiter = delimiter or _delimiter(trial)
    rows = [split(line, delimiter) for line in trial]
    names, units, skip = _header(head, delimiter, rows)
    body = Body(delimiter, skip, names, quoted_whole)
    body.summary_columns = _summary_columns(head, body, rows)
    marks = (name.lower() for name in names if len(name) > 2)
    body.mark = next(
        (mark for mark in marks if 2 * sum(mark in line.lower() for line in trial) <= len(trial)), ""
    )
    return body, units


def _summary_columns(head: list[str], body: Body, trial: list[list[str]]) -> list[int]:
    """A nested table has a header for each level. That of the samples names no column of the levels above."""
    above = (
        split(line, body.delimiter)
        for line in head[max(0, body.skip - 4) : max(0, body.skip - 1)]
        if line[:1] != "#"
    )
    if not any(sum(map(bool, row)) >= FEWEST_LEVEL_NAMES and not _values_in(row) for row in above):
        return []

    def filled(rows: list[list[str]], column: int) -> int:
        return sum(bool(row[column].strip()) for row in rows if column < len(row))

    first = [split(line, body.delimiter) for line in head[body.skip : body.skip + TRIAL_LINES]]
    unnamed = [at for at, name in enumerate(body.header) if not name]
    return [at for at in unnamed if filled(first, at) and 2 * filled(trial, at) < len(trial)]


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


def _header(lines: list[str], delimiter: str, trial: list[list[str]]) -> tuple[list[str], list[str], int]:
    """The names, their units, and where the rows begin.

    Titles, settings and a protocol may stand above. The header is the line among them that is shaped like the
    rows and names the most quantities.
    """
    usual_values = statistics.median_high(map(_values_in, trial))
    width, indent = statistics.median_high(map(len, trial)), statistics.median_low(map(indent_of, trial))
    best: tuple[int, ...] = ()
    names: list[str] = []
    units: list[str] = []
    skip, first_row, rows_in_turn = 0, None, 0
    for at, line in enumerate(lines):
        row = [text.strip() for text in split(line.lstrip(COMMENT_MARKS), delimiter)]
        words = [text for text in row if text]
        values = _values_in(row)
        if not words or line.startswith(_NO_HEADERS):
            continue
        is_as_wide = abs(len(row) - width) <= max(2, width // 4)
        if values >= max(2, usual_values // 2) and not _names_cells_by_number(words):
            first_row = at if first_row is None else first_row
            rows_in_turn += is_as_wide
            if rows_in_turn > TRIAL_LINES:
                break
            continue
        rows_in_turn = 0
        if names and skip == at and _is_units_row(words):
            units, skip = [text.strip("[]()") for text in row], at + 1
            continue
        if len(words) < max(2, usual_values // 2) or (values and not _names_cells_by_number(words)):
            continue
        named = [parse_name(text).quantity for text in words]
        quantities = sum(quantity not in (None, "other") for quantity in named)
        merit = (
            quantities > 1 and indent_of(row) == indent,
            quantities > 1 and is_as_wide,
            len({"time", "current", "voltage"}.intersection(named)),
            quantities,
            len(words),
        )
        is_further_header = first_row is not None and bool(set(words[:2]) & set(names[:3]))
        if merit > best and (first_row is None or quantities > 1) and not is_further_header:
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
