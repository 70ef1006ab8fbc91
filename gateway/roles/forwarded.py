"""The forwarded message, as docs/distributed.md describes it, and what the centre remembers of it."""

import gzip
import hashlib
import zlib
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cell_agent.samples import Samples, State
from gateway.errors import InputError
from gateway.pipeline.order import OrderGuard
from gateway.sinks.messages import alert_json, decode, encode, report_json
from pack_manager.report import Alert, PackReport

ALERTS_REMEMBERED = 4096
MOST_OPEN_ALERTS = 10_000
UNPACKED_BYTES = 16_000_000
MOST_LINES = 10_000
"""A gateway takes so little from its outbox at a time that it stays below both."""


def encode_forwarded(pack: str, results: Iterable[PackReport | Alert]) -> bytes:
    """The same results always give the same bytes."""
    lines = (alert_json(pack, one) if isinstance(one, Alert) else report_json(pack, one) for one in results)
    return gzip.compress(b"".join(encode(line) + b"\n" for line in lines), mtime=0)


def forwarded_lines(payload: bytes) -> list[bytes]:
    """Raises `InputError`."""
    unpacker = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    try:
        text = unpacker.decompress(payload, UNPACKED_BYTES)
    except zlib.error:
        raise InputError("forwarded results must be JSON lines in gzip") from None
    if not unpacker.eof or unpacker.unused_data:
        raise InputError(
            f"forwarded results must be one whole gzip stream of {UNPACKED_BYTES:,} bytes at most"
        )
    if text.count(b"\n") > MOST_LINES:
        raise InputError(f"a message may hold {MOST_LINES:,} forwarded results at most")
    return [line for line in text.split(b"\n") if line]


class Ledger:
    """Lets each of a gateway's results through once, though it may send them again, and tracks its alerts."""

    def __init__(self, guard: OrderGuard) -> None:
        self._guard = guard
        self._open: dict[tuple[str, int | None], Alert] = {}
        self._seen: deque[int] = deque(maxlen=ALERTS_REMEMBERED)
        """A digest of each raising and clearing."""

    @property
    def open_alerts(self) -> list[Alert]:
        return list(self._open.values())

    def admit(self, result: PackReport | Alert) -> list[PackReport | Alert]:
        """What is to be stored for it: nothing for a repeat, and a clearing for each alert that it outdates.

        A gateway that has lost its state never clears the alerts that it raised before.
        """
        return self._admit_alert(result) if isinstance(result, Alert) else self._admit_report(result)

    def state(self) -> State:
        text = b"\n".join(encode(alert_json("pack", alert)) for alert in self._open.values())
        return {"open": np.frombuffer(text, np.uint8), "seen": np.array(self._seen, np.int64)}

    def restore(self, state: State) -> None:
        alerts = (decode(line)[1] for line in state["open"].tobytes().splitlines())
        self._open = {(alert.kind, alert.cell): alert for alert in alerts if isinstance(alert, Alert)}
        self._seen = deque(state["seen"].tolist(), ALERTS_REMEMBERED)

    def _admit_alert(self, alert: Alert) -> list[PackReport | Alert]:
        digest = int.from_bytes(hashlib.blake2b(encode(alert_json("", alert)), digest_size=7).digest())
        if digest in self._seen:
            return []
        self._seen.append(digest)
        before = self._open.pop((alert.kind, alert.cell), None)
        if alert.cleared_s is None and len(self._open) < MOST_OPEN_ALERTS:
            self._open[alert.kind, alert.cell] = alert
        if before and before.raised_s != alert.raised_s:
            return [_cleared(before, alert.changed_s), alert]
        return [alert]

    def _admit_report(self, report: PackReport) -> list[PackReport | Alert]:
        # The gateway has put its samples in order already, so a report that goes back in time is kept.
        repeats, voltage_v = self._guard.counts["duplicate"], report.cells.voltage_v.reshape(1, -1)
        row = Samples(np.array([report.time_s]), np.array([report.pack.current_a]), voltage_v, voltage_v)
        is_newest = self._guard.keep(row)[0]
        if self._guard.counts["duplicate"] > repeats:
            return []
        if report.pack.open_alerts or not is_newest:
            return [report]
        outdated, self._open = self.open_alerts, {}
        return [*(_cleared(alert, report.time_s) for alert in outdated), report]


def _cleared(alert: Alert, time_s: float) -> Alert:
    return replace(alert, cleared_s=max(time_s, alert.raised_s))
