"""Puts together the ISO-TP answers that a car gives to some other tester, by listening alone."""

import logging
import math
from collections.abc import Iterable

from gateway.extras import needs_extra
from gateway.signals.tally import Tally
from gateway.sources.can.car import Answer
from gateway.sources.can.frame import Frame, id_text

LONGEST_PAUSE_S = 2.0
"""Between two frames of one answer. The standard allows a second for the tester, and as much for the car."""
MOST_STREAMS = 256
BROKEN = "part of an ISO-TP answer that lost a frame, or is damaged"


class Answers:
    def __init__(self, answers: Iterable[Answer], skipped: Tally) -> None:
        self.by_frame_key: dict[int, list[Answer]] = {}
        for answer in answers:
            self.by_frame_key.setdefault(answer.frame_key, []).append(answer)
        self._streams: dict[tuple[str, int], _Stream] = {}
        self._skipped = skipped

    def add(self, frame: Frame) -> list[Frame]:
        """Takes a frame of `by_frame_key`. Gives the answer that it ends, as a long frame under its key."""
        if (stream := self._streams.get((frame.bus, frame.key))) is None:
            if len(self._streams) >= MOST_STREAMS:
                return []
            stream = self._streams[frame.bus, frame.key] = _Stream()
        data, is_broken = stream.add(frame)
        if is_broken:
            self._skipped.add(BROKEN, f"{frame.time_s:.3f} s, {id_text(frame.key)}")
        return [
            frame._replace(key=answer.key, data=data[len(answer.start) :])
            for answer in self.by_frame_key[frame.key]
            if data.startswith(answer.start) and answer.length in (None, len(data) - len(answer.start))
        ]


class _Stream:
    """The frames of one id on one bus. can-isotp is given no way to send, and the frames' own time."""

    def __init__(self) -> None:
        with needs_extra("can", "Reading a car's answers"):
            import isotp
        logging.getLogger("isotp").setLevel(logging.ERROR)
        self._message = isotp.CanMessage
        self._inbox: list[isotp.CanMessage] = []
        self._errors: list[Exception] = []
        self._last_s = -math.inf
        self._layer = isotp.TransportLayerLogic(
            rxfn=lambda timeout: self._inbox.pop() if self._inbox else None,
            txfn=lambda message: None,
            address=isotp.Address(txid=1, rxid=0),
            error_handler=self._errors.append,
            # Its own timer runs on the wall clock, which says nothing about a log.
            params={"listen_mode": True, "rx_consecutive_frame_timeout": 10**9},
        )

    def add(self, frame: Frame) -> tuple[bytes, bool]:
        """The message that this frame ends, if any, and whether the frame showed a fault."""
        is_overdue = self._layer.is_rx_active() and not 0 <= frame.time_s - self._last_s <= LONGEST_PAUSE_S
        if is_overdue:
            self._layer.stop_receiving()
        self._last_s = frame.time_s
        self._errors.clear()
        self._inbox.append(self._message(0, len(frame.data), frame.data))
        self._layer.process()
        return bytes(self._layer.recv() or b""), is_overdue or bool(self._errors)
