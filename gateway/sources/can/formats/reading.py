"""One pass over one CAN log: its lines, its clock, and the count of what is damaged."""

import math
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from gateway.config.log import LogSettings
from gateway.signals.files import LogFile
from gateway.signals.tally import Tally
from gateway.sources.can.frame import Frame

if TYPE_CHECKING:
    from can import Message

DAMAGED = "the line is damaged, or is no frame"
LINE_DAMAGE = (ValueError, LookupError, OverflowError)
DATED_FROM_S = 631_152_000
"""1990. An earlier time counts from a logger's start."""
LATEST_S = 1e10


class Reading:
    def __init__(self, file: LogFile, settings: LogSettings, skipped: Tally) -> None:
        self.file, self.skipped = file, skipped
        self._encoding, self._zone = settings.encoding, settings.timezone
        self._line = 0

    def lines(self) -> Iterator[str]:
        """Those that are not blank, trimmed."""
        for line in self.file.lines(self._encoding):
            self._line += 1
            if line := line.strip().replace("\xa0", " "):
                yield line

    def skip(self, reason: str = DAMAGED) -> None:
        self.skipped.add(reason, f"{self.file.name} line {self._line}" if self._line else self.file.name)

    def parsed(self, lines: Iterable[str], parse: Callable[[str], Frame | None]) -> Iterator[Frame]:
        """`parse` gives None for a remark, and raises for a damaged line."""
        for line in lines:
            try:
                frame = parse(line)
            except LINE_DAMAGE:
                self.skip()
            else:
                if frame:
                    yield frame

    def messages(self, reader: Any, header: list[str], lines: Iterator[str]) -> Iterator["Message"]:
        """python-can's readers stop at a damaged line, so a new one takes over after each."""
        text = _Text(header, lines)
        while not text.ended:
            taken = text.taken
            try:
                yield from reader(text)
            except LINE_DAMAGE:
                if text.taken == taken:
                    self.skip("the header is damaged, so the whole file is")
                    return
                self.skip()
            text.rewind_header()

    def zone_shift_s(self, wall_s: float) -> float:
        """What turns a wall-clock time, read as if it were UTC, into Unix time."""
        if not (self._zone and DATED_FROM_S < wall_s < LATEST_S):
            return 0.0
        return datetime.fromtimestamp(wall_s, UTC).replace(tzinfo=ZoneInfo(self._zone)).timestamp() - wall_s


def seconds(text: str) -> float:
    value = float(text.replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(text)
    return value


class _Text:
    """As much of a text file as python-can needs."""

    read = write = None

    def __init__(self, header: list[str], lines: Iterator[str]) -> None:
        self.ended, self.taken = False, 0
        self._header, self._lines = header, lines
        self.rewind_header()

    def rewind_header(self) -> None:
        self._unread = self._header[::-1]

    def __iter__(self) -> Iterator[str]:
        while self._unread:
            yield self._unread.pop()
        for line in self._lines:
            self.taken += 1
            yield line
        self.ended = True

    def close(self) -> None:
        pass
