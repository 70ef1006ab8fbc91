"""Where a DBC's signals lie in their frames, and what marks a reading as invalid."""

import math
import re
import struct
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self

from gateway.signals.names import parse_name, word_set
from gateway.sources.can.dbc import Dbc

if TYPE_CHECKING:
    from cantools.database.can import Message, Signal

FLOATS = {16: ">e", 32: ">f", 64: ">d"}
LONGEST_FLAG_BITS = 2
FLAG_WORDS = word_set("valid invalid validity flag is bit")
NO_UNIT = ("none", "-", "na", "n/a")
_NO_READING = re.compile(
    r"\bsna\b|\bn/?a\b|invalid|not.?(valid|avail|connected|used)|unavail|error|fault|fail|\binit|unknown|undefined",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Bits:
    first_byte: int
    end_byte: int
    order: Literal["little", "big"]
    shift: int
    mask: int

    @classmethod
    def of(cls, signal: "Signal") -> Self:
        byte, bit = divmod(signal.start, 8)
        mask = (1 << signal.length) - 1
        if signal.byte_order == "little_endian":
            return cls(byte, byte + (bit + signal.length + 7) // 8, "little", bit, mask)
        span = 7 - bit + signal.length  # Motorola signals start at their highest bit
        return cls(byte, byte + (span + 7) // 8, "big", -span % 8, mask)

    def read(self, data: bytes) -> int:
        """Raises IndexError if the frame is too short."""
        if len(data) < self.end_byte:
            raise IndexError
        return int.from_bytes(data[self.first_byte : self.end_byte], self.order) >> self.shift & self.mask


@dataclass(frozen=True, slots=True, eq=False)
class CanSignal:
    key: int
    message: str
    name: str
    unit: str
    bits: Bits
    path: tuple[tuple[Bits, frozenset[int]], ...]
    """The multiplexers above it, outermost first, each with the values under which it is sent."""
    signed: bool
    float_format: str | None
    scale: float
    offset: float
    no_reading: frozenset[int]
    flag: tuple[Bits, frozenset[int]] | None
    """Its validity flag, and the values that mean valid."""

    def read(self, data: bytes) -> float:
        """In the DBC's unit; NaN if marked invalid. Raises IndexError if the frame is too short."""
        raw: float = self.bits.read(data)
        if raw in self.no_reading or (self.flag and self.flag[0].read(data) not in self.flag[1]):
            return math.nan
        if self.float_format:
            (raw,) = struct.unpack(self.float_format, int(raw).to_bytes(struct.calcsize(self.float_format)))
        elif self.signed and raw > self.bits.mask >> 1:
            raw -= self.bits.mask + 1
        # Rounded, so that 6553.5 is the number that a user types after --invalid.
        return round(raw * self.scale + self.offset, 9)


def signals_of(dbc: Dbc) -> list[CanSignal]:
    return [signal for key, message in sorted(dbc.messages.items()) for signal in _signals(key, message)]


def _signals(key: int, message: "Message") -> list[CanSignal]:
    usable = [s for s in message.signals if 0 < s.length <= 64 and s.start >= 0 and abs(s.scale) < 1e100]
    # cantools refers to a multiplexer with a long name by the 32 letters that the DBC's syntax allows.
    by_name = {name: s for s in usable if s.is_multiplexer for name in (s.name[:32], s.name)}
    usable = [s for s in usable if not s.multiplexer_ids or s.multiplexer_signal in by_name]
    flags = defaultdict(list)
    for signal in usable:
        if _is_flag(signal):
            flags[_subject(signal)].append(signal)
    return [
        CanSignal(
            key,
            message.name,
            signal.name,
            "" if (signal.unit or "-").lower() in NO_UNIT else str(signal.unit),
            Bits.of(signal),
            _path(signal, by_name),
            signal.is_signed,
            FLOATS.get(signal.length) if signal.is_float else None,
            float(signal.scale),
            float(signal.offset),
            _no_reading(signal),
            _flag(signal, flags.get(_subject(signal), [])) if flags else None,
        )
        for signal in usable
        if not (signal.is_multiplexer or _is_flag(signal))
    ]


def _path(signal: "Signal", by_name: dict[str, "Signal"]) -> tuple[tuple[Bits, frozenset[int]], ...]:
    path: list[tuple[Bits, frozenset[int]]] = []
    while (above := by_name.get(signal.multiplexer_signal or "")) and len(path) < len(by_name):
        path.append((Bits.of(above), frozenset(signal.multiplexer_ids or ())))
        signal = above
    return tuple(reversed(path))


def _no_reading(signal: "Signal") -> frozenset[int]:
    """The bit patterns that the DBC's value table calls SNA, error or the like."""
    mask = (1 << signal.length) - 1
    return frozenset(
        int(raw) & mask
        for raw, text in (signal.choices or {}).items()
        if _NO_READING.search(str(text).replace("_", " ").lower().replace("default", ""))
    )


def _is_flag(signal: "Signal") -> bool:
    return signal.length <= LONGEST_FLAG_BITS and "valid" in signal.name.lower()


def _subject(signal: "Signal") -> tuple[frozenset[str], tuple[int, ...]]:
    """The same for `Cell07_Voltage` and `Cell7_Valid`."""
    numbers = tuple(int(number) for number in re.findall(r"\d{1,9}", signal.name))
    return parse_name(signal.name).words - FLAG_WORDS - {"not"}, numbers


def _flag(signal: "Signal", flags: list["Signal"]) -> tuple[Bits, frozenset[int]] | None:
    for flag in flags:
        same_quantity = parse_name(flag.name).quantity in (
            None,
            parse_name(signal.name, signal.unit or "").quantity,
        )
        if same_quantity and flag.multiplexer_ids in (None, signal.multiplexer_ids):
            # The value table outranks the name: foxBMS's invalidFlag is 1 for a valid reading.
            named = {
                raw for raw, text in (flag.choices or {}).items() if str(text).strip().lower() == "valid"
            }
            if not named and (bad := _no_reading(flag)) and flag.length == 1:
                named = {0, 1} - bad
            by_name = 0 if re.search("invalid|not_?valid", flag.name, re.IGNORECASE) else 1
            return Bits.of(flag), frozenset(named or {by_name})
    return None
