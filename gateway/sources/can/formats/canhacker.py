"""The text traces of CANHacker, and of its successor CARBUS Analyzer. Their clock has only the seconds."""

import re
from collections.abc import Iterator

from gateway.sources.can.formats.reading import Reading, seconds
from gateway.sources.can.frame import REMOTE_FRAME, Frame, key_of

MARK = r"@\s*TEXT\s*@|Time\s+ID\s+DLC\s+Data\b"
EXTENDED_FLAG, REMOTE_FLAG = 0x1, 0x2
MINUTE_S = 60
JITTER_S = 1.0
"""Two channels' frames may be a little out of order. A longer step back is the next minute."""
_NO_FRAME = re.compile(rf"{MARK}|#|--", re.IGNORECASE)


def read(reading: Reading) -> Iterator[Frame]:
    last_s, has_channels = None, False

    def parse(line: str) -> Frame | None:
        nonlocal last_s, has_channels
        if _NO_FRAME.match(line):
            has_channels = has_channels or line.startswith("@")
            return None
        if has_channels:
            time, bus, flag_digits, digits, _, *rest = re.split(r"\t| {2,}", line, maxsplit=6)
            flags, data = int(flag_digits, 16), rest[0] if rest else ""
        else:
            time, digits, length, *rest = line.split()
            bus, flags, data = "1", REMOTE_FLAG * (rest[:1] == ["RTR"]), "".join(rest[: int(length)])
        key = key_of(int(digits, 16), bool(flags & EXTENDED_FLAG) or len(digits) > 4)
        payload = b"" if flags & REMOTE_FLAG else bytes.fromhex(data)
        time_s = seconds(time)
        if last_s is not None and time_s <= MINUTE_S:
            time_s += -((time_s - last_s + JITTER_S) // MINUTE_S) * MINUTE_S
        last_s = time_s
        return Frame(time_s, bus, REMOTE_FRAME if flags & REMOTE_FLAG else key, payload)

    return reading.parsed(reading.lines(), parse)
