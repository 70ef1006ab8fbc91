"""Loads a DBC through cantools, and saves what it can of one that cantools refuses."""

import logging
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from gateway.errors import InputError
from gateway.extras import needs_extra
from gateway.signals.files import LogFile
from gateway.sources.can.frame import key_of

if TYPE_CHECKING:
    from cantools.database.can import Message

OWN_DBC = Path(__file__).with_name("41s2p.dbc")
LARGEST_GB = 0.1
OTHER_FORMATS = (".kcd", ".sym", ".arxml")
NO_MESSAGE = 0xC000_0000
"""The id under which Vector's editor keeps the signals of no message."""
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_MESSAGE = re.compile(r"BO_\s+(\d{1,10}|0x[0-9A-Fa-f]{1,8})\s+([^:]+?)\s*:\s*(\d\d?)\b")
_SIGNAL = re.compile(
    r"SG_\s+([^:]+?)(\s+(?:M|m\d+M?))?\s*:\s*(\d{1,3})\s*\|\s*(\d\d?)\s*@\s*([01])\s*([-+])\s*"
    rf'\({_NUMBER},{_NUMBER}\)[^"]*(?:"([^"\\]*)")?'
)
_DETAIL = re.compile(
    r'(VAL_|SIG_VALTYPE_|SG_MUL_VAL_|BA_ "SystemSignalLongSymbol" SG_)\s+(\d{1,10})\s+(.*?);?$'
)


@dataclass(slots=True)
class Dbc:
    name: str
    messages: dict[int, "Message"] = field(default_factory=dict)
    """By the key of their frames."""
    warnings: list[str] = field(default_factory=list)


def load_dbc(path: Path | None) -> Dbc:
    """The name `41s2p` stands for packwatch's own. No path gives a DBC without messages."""
    if path is None:
        with needs_extra("can", "Reading CAN"):
            import can  # noqa: F401
        return Dbc("")
    if path.name == OWN_DBC.stem and not path.exists():
        path = OWN_DBC
    with LogFile(path, LARGEST_GB) as file:
        lines = list(file.lines())
    dbc = Dbc(str(path))
    try:
        messages = _parse("\n".join(lines), file.suffix[1:] if file.suffix in OTHER_FORMATS else "dbc")
    except ValueError as error:
        messages, lost = _salvage(lines)
        if not messages:
            raise InputError(f"{path}: cannot be read as a DBC: {str(error)[:200]}") from None
        if lost:
            dbc.warnings.append(
                f"{path}: left out what cannot be read, at line {', '.join(map(str, lost[:10]))}"
            )
    dbc.messages = {key_of(m.frame_id, m.is_extended_frame): m for m in messages if m.signals}
    if not dbc.messages:
        raise InputError(f"{path}: describes no CAN message with signals. Is it a DBC?")
    return dbc


def _parse(text: str, kind: str = "dbc") -> list["Message"]:
    with needs_extra("can", "Reading CAN"):
        import can  # noqa: F401  the readers and buses import it later, where its absence has no advice
        from cantools.database.can import Database
    logging.getLogger("cantools").setLevel(logging.ERROR)  # it warns of every repeated message name
    database = Database(strict=False)
    try:
        getattr(database, f"add_{kind}_string")(text)
    except Exception as error:  # cantools lets through whatever its parsers raise
        raise ValueError(str(error)) from error
    return list(database.messages)


def _salvage(lines: list[str]) -> tuple[list["Message"], list[int]]:
    """Rewrite each message in strict syntax, without comments and attributes. Also gives the lines lost."""
    blocks: dict[int, list[str]] = {}
    starts: dict[int, int] = {}
    details: dict[int, list[str]] = defaultdict(list)
    lost: list[int] = []
    block: list[str] = []
    for number, line in enumerate((line.strip()[:100_000] for line in lines), 1):
        if found := _MESSAGE.match(line[:400]):
            key = _key(found[1])
            block = blocks[key] = [f"BO_ {key} {_identifier(found[2])}: {found[3]} Vector__XXX"]
            starts[key] = number
        elif found := _SIGNAL.match(line[:400]):
            name, mux, start, length, order, sign, scale, offset, unit = found.groups("")
            layout = f"{start}|{length}@{order}{sign} ({float(scale)},{float(offset)})"
            block.append(f' SG_ {_identifier(name)}{mux} : {layout} [0|0] "{unit}" Vector__XXX')
        elif found := _DETAIL.match(line):
            details[_key(found[2])].append(f"{found[1]} {_key(found[2])} {found[3]};")
        elif re.match(r"(BO|SG)_\s", line):
            lost.append(number)
            if line.startswith("BO_"):
                block = []  # its signals must not join the message before
    messages = []
    for key in blocks.keys() - {NO_MESSAGE}:
        try:
            messages += _parse("\n".join(['VERSION ""', "BU_:", *blocks[key], *details[key], ""]))
        except ValueError:
            lost.append(starts[key])
    return messages, sorted(lost)


def _key(text: str) -> int:
    return key_of(int(text, 16 if "x" in text else 10), extended=False)


def _identifier(name: str) -> str:
    return re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII)
