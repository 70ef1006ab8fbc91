"""The CSV files of SavvyCAN (GVRET) and of python-can."""

import base64
import re
from collections.abc import Iterator

from gateway.errors import InputError
from gateway.sources.can.formats.reading import Reading, seconds
from gateway.sources.can.frame import ERROR_FRAME, REMOTE_FRAME, Frame, key_of

GVRET_MARK = r"(?=.*time[ _]?stamp)(?=.*\bid\b)(?=.*\blen\b)(?=.*\bd1\b)"
PYTHON_CAN_MARK = r"(?=.*timestamp)(?=.*arbitration_id)(?=.*\bdata\b)"
COUNTER_US = 2**32
"""A GVRET board counts microseconds in 32 bits, which last 71 minutes."""
WRAP_SLACK_US = 60e6
DATA_COLUMNS = tuple(f"d{n}" for n in range(1, 9))
TRUE = ("true", "1", "wahr", "vrai", "yes")


class _Table:
    def __init__(self, reading: Reading, mark: str, needed: tuple[str, ...]) -> None:
        lines = reading.lines()
        header = next((line for line in lines if re.match(mark, line[:400], re.IGNORECASE)), "")
        self._separator = max(",;\t|", key=header.count)
        self.at = {re.sub("[ _]", "", name.lower()): at for at, name in enumerate(self.fields(header))}
        if missing := [name for name in needed if name not in self.at]:
            raise InputError(f"{reading.file.name}: the header has no column {missing[0]}")
        filler = f'{self._separator}" '
        self.lines = (line for line in lines if line != header and line.strip(filler) and line[0] != "#")

    def fields(self, line: str) -> list[str]:
        return [field.strip('" \t').removesuffix(".0") for field in line.split(self._separator)]

    def is_set(self, fields: list[str], name: str) -> bool:
        return name in self.at and fields[self.at[name]].lower() in TRUE


def read_gvret(reading: Reading) -> Iterator[Frame]:
    table = _Table(reading, GVRET_MARK, ("timestamp", "id", "len", *DATA_COLUMNS))
    at, last_us, wraps = table.at, 0.0, 0
    data_at = [*(at[name] for name in DATA_COLUMNS), *range(at["d8"] + 1, at["d8"] + 57)]  # CAN FD runs on

    def parse(line: str) -> Frame:
        nonlocal last_us, wraps
        fields = table.fields(line)
        length, time_us = int(fields[at["len"]]), seconds(fields[at["timestamp"]])
        data = bytes(int(fields[data_at[n]], 16) for n in range(length))
        key = key_of(int(fields[at["id"]], 16), table.is_set(fields, "extended"))
        wraps += abs(last_us - time_us - COUNTER_US) < WRAP_SLACK_US
        last_us = time_us
        return Frame(
            (time_us + wraps * COUNTER_US) / 1e6, fields[at["bus"]] if "bus" in at else "0", key, data
        )

    return reading.parsed(table.lines, parse)


def read_python_can(reading: Reading) -> Iterator[Frame]:
    table = _Table(reading, PYTHON_CAN_MARK, ("timestamp", "arbitrationid", "data"))

    def parse(line: str) -> Frame:
        fields = table.fields(line)
        key = key_of(int(fields[table.at["arbitrationid"]], 16), table.is_set(fields, "extended"))
        if table.is_set(fields, "error"):
            key = ERROR_FRAME
        elif table.is_set(fields, "remote"):
            key = REMOTE_FRAME
        data = base64.b64decode(fields[table.at["data"]], validate=True)
        return Frame(seconds(fields[table.at["timestamp"]]), "0", key, data)

    return reading.parsed(table.lines, parse)
