"""A message as it came from a broker, whatever it holds."""

from typing import NamedTuple


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrived_s: float
    retained: bool = False
    """The broker kept it from before the subscription, so it may be of any age."""
    redelivered: bool = False
    receipt: tuple[int, int] | None = None
    """The connection and the packet id that acknowledge it; None at QoS 0."""
