"""Turns the lines under a header into plain rows, all with the same columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

BLANKS = " "
COMMENT_MARKS = "#~% \ufeff"
"""What may stand before a header."""
_QUOTED_WHOLE = re.compile(r'\s*"((?:[^"]|"")*+)"[,;\s]*')
Numbered = tuple[Sequence[int], list[str]]
"""Lines, after their places in the file from 0."""


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def unquoted(line: str) -> str:
    """A spreadsheet that did not split a row saves it as one quoted field."""
    found = _QUOTED_WHOLE.fullmatch(line)
    return found[1].replace('""', '"') if found else line


def indent_of(row: list[str]) -> int:
    return next((at for at, text in enumerate(row) if text.strip()), len(row))


def _key(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


@dataclass(slots=True)
class Body:
    delimiter: str
    skip: int
    """Lines before the first row."""
    header: list[str]
    """As it is written; empty if there is none."""
    quoted_whole: bool = False
    summary_columns: list[int] = field(default_factory=list)
    """A nested table fills these only in the rows that sum up a step or a cycle."""
    mark: str = ""
    """A name, in lower case, that stands in a header further down and in no row."""
    further: list[str] = field(default_factory=list)
    """The columns that only such headers have."""

    def find_further_columns(self, batches: Iterable[list[str]]) -> None:
        for _, lines in self._unquoted(batches):
            for names in filter(None, map(self._header_in, lines)):
                spelling = {_key(name): name for name in names}
                new = Counter(map(_key, names)) - Counter(map(_key, self.header + self.further))
                self.further += [spelling[key] for key in new.elements()]

    def lines(self, batches: Iterable[list[str]]) -> Iterator[Numbered]:
        """Without blank lines, comments, further headers and the rows that sum up."""
        order, mark = self._order(self.header), self.mark or "\n"
        for places, lines in self._unquoted(batches):
            if (
                order
                or self.summary_columns
                or any(line[:1] in "#" or mark in line.lower() for line in lines)
            ):
                kept = {}
                for place, line in zip(places, lines, strict=True):
                    if names := self._header_in(line):
                        order = self._order(names)
                    elif line[:1] not in "#" and not (self.summary_columns and self._sums_up(line)):
                        kept[place] = self._rearranged(line, order) if order else line
                places, lines = list(kept), list(kept.values())
            if lines:
                yield places, lines

    def _sums_up(self, line: str) -> bool:
        row = split(line, self.delimiter)
        return any(at < len(row) and row[at].strip() for at in self.summary_columns)

    def _unquoted(self, batches: Iterable[list[str]]) -> Iterator[Numbered]:
        seen = 0
        for batch in batches:
            lines = batch[max(0, self.skip - seen) :]
            seen += len(batch)
            yield range(seen - len(lines), seen), list(map(unquoted, lines)) if self.quoted_whole else lines

    def _header_in(self, line: str) -> list[str] | None:
        if not self.mark or self.mark not in line.lower():
            return None
        names = [text.strip() for text in split(line.lstrip(COMMENT_MARKS), self.delimiter)]
        shared = set(map(_key, self.header)) & set(map(_key, names)) - {""}
        return names if _key(self.mark) in shared and len(shared) > 1 else None

    def _order(self, names: list[str]) -> list[int | None] | None:
        """Where each column stands under this header. None if all stand where they belong."""
        keys, wanted = list(map(_key, names)), list(map(_key, self.header + self.further))
        if keys == wanted:
            return None
        places: dict[str, list[int]] = {}
        for at, key in enumerate(keys):
            places.setdefault(key, []).append(at)
        return [places[key].pop(0) if places.get(key) else None for key in wanted]

    def _rearranged(self, line: str, order: list[int | None]) -> str:
        row = split(line, self.delimiter)
        fields = [row[at] if at is not None and at < len(row) else "" for at in order]
        if self.delimiter == BLANKS or '"' in line:
            fields = ['"' + text.replace('"', '""') + '"' for text in fields]
        return self.delimiter.join(fields)
