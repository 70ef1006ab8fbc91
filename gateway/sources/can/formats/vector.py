"""Vector's ASC and BLF, through python-can. Buses count from 1, as Vector's tools show them."""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain
from typing import TYPE_CHECKING, Any, BinaryIO

from gateway.sources.can.formats.reading import Reading, seconds
from gateway.sources.can.frame import Frame, frame_of

if TYPE_CHECKING:
    from can import Message

ASC_MARK = r"base\s+(?:hex|dec)\b|\d+\.\d+\s+\d+\s+[0-9a-f]+x?\s+[RT]x\s+d\s"
MONTHS = (
    "jan",
    "feb",
    "mar|mär|mrz",
    "apr",
    "may|mai",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct|okt",
    "nov",
    "dec|dez",
)
LARGEST_BLF_OBJECT = 16_000_000
"""Vector's own containers hold 128 kB."""
_DATE = re.compile(r"date\s+\w+\s+(\w+)\s+(\d+)\s+(\d+):(\d+):([\d.]+)\s*([ap]m)?\s+(\d{4})")
_EVENT = re.compile(r"(\d+[.,]\d+)(\s.*)")
_DATA = re.compile(r"\sd\s+\d\s")
_SYMBOLIC = re.compile(r"(\s+\d+\s+)\w+(\s+[RT]x\s.*\bID = (\d+)(x?))")


def read_asc(reading: Reading) -> Iterator[Frame]:
    from can.io import asc

    frame_line = getattr(asc, "ASC_MESSAGE_REGEX", _EVENT)  # without it, damaged lines go uncounted
    lines, first = reading.lines(), []
    start_s, base, relative = 0.0, "hex", False
    for line in lines:
        if _EVENT.match(line):
            first.append(line)
            break
        words = line.lower().split()
        if words[0] == "date":
            start_s = _wall_time(line.lower())
            start_s += reading.zone_shift_s(start_s)
        elif words[0] == "base":
            base, relative = "dec" if "dec" in words else "hex", "relative" in words

    def events() -> Iterator[str]:
        """python-can knows neither times since the last event, nor names in place of ids."""
        time_s = 0.0
        for line in chain(first, lines):
            if event := _EVENT.match(line):
                time_s, rest = float(event[1].replace(",", ".")) + (time_s if relative else 0), event[2]
                if "ID = " in rest and (named := _SYMBOLIC.match(rest)) and len(named[3]) < 12:
                    rest = f"{named[1]}{int(named[3]):{'x' if base == 'hex' else 'd'}}{named[4]}{named[2]}"
                if frame_line.match(line := f"{time_s:.9f}{rest}"):
                    yield line
                elif _DATA.search(rest):  # python-can would pass over it as it does over statistics
                    reading.skip()
            elif not line.lower().startswith(("//", "begin", "end")):
                reading.skip()

    for message in reading.messages(asc.ASCReader, [f"base {base}", "no internal events logged"], events()):
        yield frame_of(message, start_s + message.timestamp, _bus(message))


def _wall_time(line: str) -> float:
    """0 if the date cannot be read: the frames then count from the log's start."""
    with suppress(ValueError, StopIteration):
        if found := _DATE.match(line):
            name, day, hour, minute, second, half, year = found.groups()
            month = next(at for at, spelling in enumerate(MONTHS, 1) if re.match(spelling, name))
            hours = int(hour) % 12 + 12 * (half == "pm" or int(hour) > 12) if half else int(hour)
            with suppress(OverflowError):
                return datetime(
                    int(year), month, int(day), hours, int(minute), tzinfo=UTC
                ).timestamp() + seconds(second)
    return 0.0


def read_blf(reading: Reading) -> Iterator[Frame]:
    from can.io.blf import BLFParseError, BLFReader

    class Reader(BLFReader):
        def _parse_data(self, data: bytes) -> Iterator["Message"]:
            _check_object_sizes(data)
            return super()._parse_data(data)

    stream: Any = _Bounded(reading.file.binary)
    try:
        reader = Reader(stream)
        shift_s = reading.zone_shift_s(reader.start_timestamp)
        for message in reader:
            yield frame_of(message, message.timestamp + shift_s, _bus(message))
        is_whole = reading.file.binary.tell() >= reader.file_size
    except (BLFParseError, struct.error, zlib.error, ValueError, LookupError):
        is_whole = False
    if not is_whole:
        reading.skip("the file is damaged or cut short, and the rest of it is lost")


def _check_object_sizes(data: bytes) -> None:
    """python-can would stay for ever on an object of size 0, and gather the whole file for a huge one."""
    at = 0
    while 0 <= (at := data.find(b"LOBJ", at, at + 8)) <= len(data) - 12:
        size = int.from_bytes(data[at + 8 : at + 12], "little")
        if not 0 < size <= LARGEST_BLF_OBJECT:
            raise ValueError(size)
        at += size


def _bus(message: "Message") -> str:
    return str(message.channel + 1) if isinstance(message.channel, int) else "1"


class _Bounded:
    """Refuses the reads that a damaged length asks for."""

    write = None

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= LARGEST_BLF_OBJECT:
            raise ValueError(size)
        return self._stream.read(size)

    def close(self) -> None:
        pass
