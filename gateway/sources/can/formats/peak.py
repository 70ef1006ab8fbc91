"""PEAK's trace files, through python-can."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

from gateway.sources.can.formats.reading import Reading
from gateway.sources.can.frame import Frame, frame_of

if TYPE_CHECKING:
    from can import Message

MARK = r";\$FILEVERSION|\d+\)\s+\d+(?:\.\d+)?\s+(?:[RT]x\s+)?[0-9a-f]{4,8}\s+\d\b"
EVENTS = frozenset({"ST", "EC", "ER", "EV", "Warng", "Error", "FFFFFFFF"})
"""In the third or the fourth column, by the file's version."""


def read(reading: Reading) -> Iterator[Frame]:
    from can.io.trc import TRCReader

    class Reader(TRCReader):
        def _parse_line(self, line: str) -> "Message | None":  # python-can would only log a short line
            if not (hasattr(self, "_parse_cols") and hasattr(self, "_num_columns")):
                return super()._parse_line(line)
            return self._parse_cols(tuple(line.split(maxsplit=self._num_columns))) if line[0] != ";" else None

    lines, header, first = reading.lines(), {}, []
    for line in lines:
        if not line.startswith(";"):
            first.append(line)
            break
        if line.startswith((";$FILEVERSION", ";$STARTTIME", ";$COLUMNS")):
            header[line[:5]] = line.replace(",", ".") if "STARTTIME" in line else line

    def frame_lines() -> Iterator[str]:
        for line in chain(first, lines):
            if line.startswith(";"):
                continue
            if EVENTS.intersection(line.split(maxsplit=4)[2:4]):
                reading.skip("an error or status record")
            else:
                yield line

    shift_s = None
    for message in reading.messages(Reader, [*header.values(), ";"], frame_lines()):
        if shift_s is None:
            shift_s = reading.zone_shift_s(message.timestamp)
        yield frame_of(message, message.timestamp + shift_s, str(message.channel))
