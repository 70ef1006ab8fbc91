"""Listens to a CAN bus from a thread of its own, and opens the bus again whenever it goes away.

Nothing here, or anywhere else in packwatch, sends a frame.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Container
from contextlib import suppress

from gateway.config.source import SourceSettings
from gateway.extras import needs_extra
from gateway.sources.can.adapters import acknowledging_link, bus_arguments
from gateway.sources.can.frame import Frame, frame_of

with needs_extra("can", "Listening to a CAN bus"):
    import can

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
        self._settings, self._arguments = settings, bus_arguments(settings)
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
        if self._settings.can_listen_only and (trouble := acknowledging_link(self._settings)):
            self.problem = trouble
            return None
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
