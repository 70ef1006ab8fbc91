"""Listens to a CAN bus from a thread of its own, and opens the bus again whenever it goes away.

Nothing here, or anywhere else in packwatch, sends a frame.
"""

import difflib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Container
from contextlib import suppress
from typing import Any

from gateway.config.source import SourceSettings
from gateway.errors import ConfigError
from gateway.extras import needs_extra
from gateway.sources.can.frame import Frame, frame_of

with needs_extra("can", "Listening to a CAN bus"):
    import can
    from can.util import cast_from_string

POLL_S = 0.2
RETRY_S = 1.0
QUEUE_FRAMES = 200_000
CLOCK_TOLERANCE_S = 5.0
CLOCK_CHECK_S = 60.0


class BusClock:
    """An adapter's stamps space the frames best, but many count from their own start, and all drift."""

    def __init__(self) -> None:
        self._offset_s, self._last_s, self._checked_s = 0.0, math.inf, -math.inf

    def unix_s(self, stamp_s: float, wall_s: float) -> float:
        if not (stamp_s and math.isfinite(stamp_s)):
            return wall_s
        went_back = stamp_s < self._last_s - CLOCK_TOLERANCE_S
        if went_back or not 0 <= wall_s - self._checked_s < CLOCK_CHECK_S:
            self._checked_s = wall_s
            if abs(stamp_s + self._offset_s - wall_s) > CLOCK_TOLERANCE_S:
                self._offset_s = wall_s - stamp_s
        self._last_s = stamp_s
        return stamp_s + self._offset_s


class Listener:
    def __init__(self, settings: SourceSettings) -> None:
        self.name = f"{settings.can_interface} {settings.can_channel}"
        self.problem: str | None = None
        self.wanted: Container[int] | None = None
        """The keys of the frames to keep; None for all."""
        self.overflowed = 0
        self._arguments = _bus_arguments(settings)
        self._frames: deque[Frame] = deque()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[self._open()], name="can", daemon=True)
        self._thread.start()

    def frames(self) -> list[Frame]:
        """Those since the last call."""
        return [self._frames.popleft() for _ in range(len(self._frames))]

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _open(self) -> can.BusABC | None:
        try:
            bus = can.Bus(**self._arguments)
        except Exception as error:  # each vendor's driver has exceptions of its own
            self._fail("Cannot open", error)
            return None
        return bus

    def _run(self, bus: can.BusABC | None) -> None:
        while True:
            if bus is not None:
                try:
                    self._listen(bus)
                except Exception as error:
                    self._fail("Lost", error)
                with suppress(Exception):
                    bus.shutdown()
            if self._closing.wait(RETRY_S):
                return
            bus = self._open()

    def _listen(self, bus: can.BusABC) -> None:
        clock = BusClock()
        while not self._closing.is_set():
            message = bus.recv(POLL_S)
            self.problem = None  # not on opening: SocketCAN opens an interface that is down
            if message is None:
                continue
            frame = frame_of(message, clock.unix_s(message.timestamp, time.time()))
            if self.wanted is None or frame.key in self.wanted:
                if len(self._frames) < QUEUE_FRAMES:
                    self._frames.append(frame)
                else:
                    self.overflowed += 1

    def _fail(self, verb: str, error: Exception) -> None:
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        self.problem = f"{verb} the CAN bus {self.name}: {reason.rstrip('.')}."


def _bus_arguments(settings: SourceSettings) -> dict[str, Any]:
    if settings.can_interface not in can.VALID_INTERFACES:
        known = sorted(can.VALID_INTERFACES)
        close = difflib.get_close_matches(settings.can_interface.lower(), known, n=1)
        advice = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
        raise ConfigError(f"python-can has no can_interface {settings.can_interface!r}; {advice}")
    # python-can logs a line for every bus that failed to open, which would be one a second.
    logging.getLogger("can").setLevel(logging.ERROR)
    options = {
        key: cast_from_string(value) if isinstance(value, str) else value
        for key, value in settings.can_options.items()
    }
    bitrate = {"bitrate": settings.can_bitrate} if settings.can_bitrate else {}
    return options | bitrate | {"interface": settings.can_interface, "channel": settings.can_channel}
