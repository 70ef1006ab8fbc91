"""can-utils' candump: its log files (-l, -L), and its screen output with times (-ta, -tz, -tA)."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from gateway.sources.can.formats.reading import Reading, seconds
from gateway.sources.can.frame import ERROR_FRAME, REMOTE_FRAME, Frame, key_of

UNTIMED_MARK = r"\S+\s+(?:[RT]X \S \S\s+)?[0-9a-f]{3,8}(?:#|\s+\[\d\d?\])"
MARK = rf"\([\d.,: -]+\)\s+{UNTIMED_MARK}"
ERROR_FLAG = 0x2000_0000
_LOGGED = re.compile(r"\(([^)]+)\)\s+(\S+)\s+([0-9A-Fa-f]{1,8})#(?:#\w)?([^\s_]*)(?:_\w)?(?:\s+[RT])?")
_SHOWN = re.compile(r"\(([^)]+)\)\s+(\S+)\s+(?:[RT]X \S \S\s+)?([0-9A-Fa-f]{1,8})\s+\[(\d\d?)\](.*)")


def read(reading: Reading) -> Iterator[Frame]:
    def parse(line: str) -> Frame | None:
        if found := _LOGGED.fullmatch(line):
            time, bus, digits, data = found.groups()
        elif found := _SHOWN.fullmatch(line):
            time, bus, digits, length, rest = found.groups()
            data = "R" if "remote" in rest else "".join(rest.split()[: int(length)])
        elif line.startswith("#"):
            return None
        else:
            raise ValueError(line)
        time_s, frame_id = dated(time) if ":" in time else seconds(time), int(digits, 16)
        if frame_id & ERROR_FLAG:
            return Frame(time_s, bus, ERROR_FRAME, b"")
        if data.startswith(("R", "r")):
            return Frame(time_s, bus, REMOTE_FRAME, b"")
        return Frame(time_s, bus, key_of(frame_id, len(digits) > 3), bytes.fromhex(data))

    def dated(text: str) -> float:
        wall_s = datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()
        return wall_s + reading.zone_shift_s(wall_s)

    return reading.parsed(reading.lines(), parse)
