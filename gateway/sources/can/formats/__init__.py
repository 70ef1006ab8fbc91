"""The formats of CAN logs, recognised by their content. Importing this needs no CAN library."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from gateway.signals.files import LogFile
from gateway.sources.can.formats import candump, canhacker, crtd, peak, tables, vector
from gateway.sources.can.formats.reading import Reading
from gateway.sources.can.frame import Frame

HEAD_LINES = 60


@dataclass(frozen=True, slots=True)
class Format:
    name: str
    mark: str | bytes
    """A pattern that fits the start of one of the first lines, or the bytes that the file starts with."""
    read: Callable[[Reading], Iterator[Frame]] | None
    advice: str = ""
    """What to do about a format that is not read."""


FORMATS = (
    Format("Vector BLF", b"LOGG", vector.read_blf),
    Format("MDF", b"MDF     ", None, "Convert it: python -m can.logconvert LOG.mf4 LOG.blf"),
    Format("MDF", b"UnFinMF ", None, "Convert it: python -m can.logconvert LOG.mf4 LOG.blf"),
    Format("BusMaster", r"\*\*\*BUSMASTER", None, "Have BusMaster or SavvyCAN save it as ASC or GVRET CSV"),
    Format("Vector ASC", vector.ASC_MARK, vector.read_asc),
    Format("CANHacker", canhacker.MARK, canhacker.read),
    Format("PEAK TRC", peak.MARK, peak.read),
    Format("SavvyCAN/GVRET CSV", tables.GVRET_MARK, tables.read_gvret),
    Format("python-can CSV", tables.PYTHON_CAN_MARK, tables.read_python_can),
    Format("CRTD", crtd.MARK, crtd.read),
    Format("candump", candump.MARK, candump.read),
    Format("untimed candump", candump.UNTIMED_MARK, None, "Record it with times: candump -L can0"),
)


def can_format(file: LogFile, encoding: str | None = None) -> Format | None:
    """None unless the file, which must not be open, is a CAN log."""
    with file:
        start = file.binary.peek(8)
        for known in FORMATS:
            if isinstance(known.mark, bytes) and start.startswith(known.mark):
                return known
        head = [line[:400].strip() for line in islice(file.lines(encoding), HEAD_LINES)]
    for known in FORMATS:
        if isinstance(known.mark, str) and any(re.match(known.mark, line, re.IGNORECASE) for line in head):
            return known
    return None
