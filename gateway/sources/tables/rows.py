"""Reads some columns of a table, a batch of lines at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats
from gateway.signals.tally import Tally
from gateway.signals.values import LARGEST_NUMBER, in_unit, split_number
from gateway.sources.tables.body import BLANKS, split
from gateway.sources.tables.layout import Layout
from gateway.sources.tables.sheets import Sheet

LONG_LOG_LINES = 10_000
"""From here on, loading the compiler for a faster parser pays."""
_SWAP_MARKS = str.maketrans(",.", ".,")


@dataclass(frozen=True, slots=True)
class Rows:
    line: NDArray[np.int64]
    """(rows,) Where each stands in the file."""
    numbers: Floats
    """(rows, number columns)"""
    texts: list[list[str]]
    """A list per text column."""


class RowReader:
    """Clean batches are parsed in one call. Only a batch that NumPy's parser refuses is read by field."""

    def __init__(
        self,
        sheet: Sheet,
        layout: Layout,
        numbers: Sequence[int],
        texts: Sequence[int],
        skipped: Tally,
        rejected: Tally,
        units: Sequence[str] = (),
    ) -> None:
        """`units` are those of the number columns, where the layout's sample does not show them."""
        self._sheet, self._layout = sheet, layout
        self._numbers, self._texts = list(numbers), list(texts)
        self._skipped, self._rejected = skipped, rejected
        self._needed = max([*numbers, *texts]) + 1
        self._units = units or [layout.written_unit(column) for column in numbers]
        # Surplus fields after an unused column are usually a note with the separator in it.
        self._widest = math.inf if any(layout.names[self._needed :]) else len(layout.names)

    def __iter__(self) -> Iterator[Rows]:
        for places, lines in self._layout.body.lines(self._sheet.batches()):
            numbers = np.array(places, np.int64) + self._sheet.first_line
            yield self._at_once(lines, numbers) or self._by_field(lines, numbers.tolist())

    def _at_once(self, lines: list[str], numbers: NDArray[np.int64]) -> Rows | None:
        delimiter, has_commas = self._layout.body.delimiter, self._layout.decimal == "comma"
        widths = {len(line.split()) if delimiter == BLANKS else line.count(delimiter) + 1 for line in lines}
        if min(widths) < self._needed or max(widths) > self._widest or (has_commas and delimiter == ","):
            return None
        if rows := self._if_plain(lines, numbers):
            return rows
        fields: list[Any] = [
            ("numbers", float, (len(self._numbers),)),
            ("texts", object, (len(self._texts),)),
        ]
        try:
            table = np.loadtxt(
                [line.translate(_SWAP_MARKS) for line in lines] if has_commas else lines,
                dtype=fields,
                comments=None,
                delimiter=None if delimiter == BLANKS else delimiter,
                usecols=self._numbers + self._texts,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        if len(table) != len(lines) or (np.abs(table["numbers"]) >= LARGEST_NUMBER).any():
            return None
        texts = table["texts"].T.tolist()
        if has_commas:
            texts = [[text.translate(_SWAP_MARKS) for text in column] for column in texts]
        return Rows(numbers, table["numbers"], texts)

    def _if_plain(self, lines: list[str], numbers: NDArray[np.int64]) -> Rows | None:
        delimiter, point = self._layout.body.delimiter, "," if self._layout.decimal == "comma" else "."
        if numbers[-1] < LONG_LOG_LINES or delimiter == BLANKS:
            return None
        from gateway.sources.tables.plain_numbers import plain_numbers

        if (table := plain_numbers(lines, delimiter, point, self._numbers)) is None:
            return None
        if (np.abs(table) >= LARGEST_NUMBER).any():
            return None
        texts = [[line.split(delimiter, column + 1)[column] for line in lines] for column in self._texts]
        return Rows(numbers, table, texts)

    def _by_field(self, lines: list[str], line_numbers: list[int]) -> Rows:
        rows = {}
        for number, line in zip(line_numbers, lines, strict=True):
            row = split(line, self._layout.body.delimiter)
            if not any(map(str.strip, row)):
                continue
            if len(row) < self._needed:
                self._skipped.add("fewer fields than the header", self._sheet.place(number))
            elif len(row) > self._widest and any(map(str.strip, row[len(self._layout.names) :])):
                self._skipped.add("more fields than the header", self._sheet.place(number))
            else:
                rows[number] = row
        numbers = np.empty((len(rows), len(self._numbers)))
        for at, column in enumerate(self._numbers):
            numbers[:, at] = self._column(rows, column, self._units[at])
        texts = [[row[column] for row in rows.values()] for column in self._texts]
        return Rows(np.array(list(rows), np.int64), numbers, texts)

    def _column(self, rows: dict[int, list[str]], column: int, unit: str) -> list[float]:
        known: dict[str, float] = {}
        values = []
        for line, row in rows.items():
            text = row[column]
            if text not in known:
                number = split_number(text, self._layout.decimal)
                if number and (value := in_unit(*number, unit)) is not None:
                    known[text] = value
                else:
                    place = f"{self._sheet.place(line)}, {self._layout.names[column]} = {text[:20]!r}"
                    self._rejected.add("not a number", place)
            values.append(known.get(text, math.nan))
        return values
