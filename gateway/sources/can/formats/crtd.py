"""CRTD, as OVMS and SavvyCAN write it: `166.064 1R11 21A FE 36`."""

import re
from collections.abc import Iterator

from gateway.sources.can.formats.reading import Reading, seconds
from gateway.sources.can.frame import ERROR_FRAME, Frame, key_of

MARK = r"\d+[.,]\d+\s+\d?(?:[RT](?:11|29)\s+[0-9a-f]+\b|CXX\s)"
_RECORD = re.compile(r"(\d?)(?:[RT](11|29)|(C[A-Z]{2}))")


def read(reading: Reading) -> Iterator[Frame]:
    return reading.parsed(reading.lines(), _parse)


def _parse(line: str) -> Frame | None:
    time, kind, *rest = line.split()
    if not (record := _RECORD.fullmatch(kind.upper())):
        raise ValueError(line)
    bus, id_bits, comment = record.groups()
    if comment:
        return Frame(seconds(time), bus or "1", ERROR_FRAME, b"") if comment == "CER" else None
    data = bytes(int(byte, 16) for byte in rest[1:])
    return Frame(seconds(time), bus or "1", key_of(int(rest[0], 16), id_bits == "29"), data)
