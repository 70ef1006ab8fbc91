"""A CAN frame, as logs and buses both give it."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from can import Message

LARGEST_STANDARD_ID = 0x7FF
EXTENDED = 0x8000_0000
"""Set in the key of a 29-bit id, as a DBC writes it."""
ANSWER = 1 << 32
"""Each kind of ISO-TP answer has a multiple of this added to the key of its frames."""
ERROR_FRAME, REMOTE_FRAME = -1, -2
"""The keys of frames that carry no data."""


class Frame(NamedTuple):
    time_s: float
    bus: str
    key: int
    data: bytes


def key_of(frame_id: int, extended: bool) -> int:
    return frame_id | EXTENDED if extended or frame_id > LARGEST_STANDARD_ID else frame_id


def id_text(key: int) -> str:
    key %= ANSWER
    return f"0x{key ^ EXTENDED:08X}" if key & EXTENDED else f"0x{key:03X}"


def frame_of(message: "Message", time_s: float, bus: str = "") -> Frame:
    if message.is_error_frame or message.is_remote_frame:
        return Frame(time_s, bus, ERROR_FRAME if message.is_error_frame else REMOTE_FRAME, b"")
    return Frame(time_s, bus, key_of(message.arbitration_id, message.is_extended_id), bytes(message.data))
