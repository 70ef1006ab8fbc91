"""Takes in the results that a gateway forwards: each once, though the gateway may send it again."""

import hashlib
import zlib
from collections import deque

import numpy as np

from cell_agent.samples import Samples, State, within
from gateway.errors import InputError
from gateway.pack.live import LivePack, Part
from gateway.wire import topics
from gateway.wire.events import Event
from gateway.wire.forwarded import NO_RESULTS, forwarded_lines
from gateway.wire.message import Message
from gateway.wire.results import Result, alert_json, cleared, decode, encode, event_json
from gateway.wire.samples import Refusal
from pack_manager.report import Alert, PackReport

ALERTS_REMEMBERED = 4096
MOST_OPEN_ALERTS = 10_000


class Relay(Part):
    """A gateway that has lost its state never clears its earlier alerts, so they are cleared here."""

    LEAVES = (topics.FORWARDED,)

    def __init__(self, pack: LivePack) -> None:
        self._pack = pack
        self._open: dict[tuple[str, int | None], Alert] = {}
        self._seen: deque[int] = deque(maxlen=ALERTS_REMEMBERED)
        """A digest of each raising, clearing and event."""
        self._admitted: list[Result] = []
        self._unsaved: list[bytes] = []

    def receive(self, leaf: str, message: Message) -> bool:
        try:
            self._admitted += self._admit(message.payload)
        except InputError as error:
            self._pack.refuse(Refusal("bad_results", str(error)))
            return False
        self._unsaved.append(message.payload)
        self._pack.last_message = zlib.crc32(message.payload)
        return True

    def advance(self, now_s: float | None) -> list[Result]:
        admitted, self._admitted = self._admitted, []
        return admitted

    def open_alerts(self) -> list[Alert]:
        return list(self._open.values())

    def entry(self) -> State:
        unsaved, self._unsaved = self._unsaved, []
        return {f"forwarded.{at}": np.frombuffer(payload, np.uint8) for at, payload in enumerate(unsaved)}

    def redo(self, entry: State) -> None:
        for payload in within(entry, "forwarded").values():
            self._admitted += self._admit(payload.tobytes())

    def state(self) -> State:
        self._unsaved = []
        text = b"\n".join(encode(alert_json("pack", alert)) for alert in self._open.values())
        return {"ledger.open": np.frombuffer(text, np.uint8), "ledger.seen": np.array(self._seen, np.int64)}

    def restore(self, state: State) -> None:
        if saved := within(state, "ledger"):
            alerts = (decode(line)[1] for line in saved["open"].tobytes().splitlines())
            self._open = {(alert.kind, alert.cell): alert for alert in alerts if isinstance(alert, Alert)}
            self._seen.extend(saved["seen"].tolist())

    def _admit(self, payload: bytes) -> list[Result]:
        """A line that cannot be read is refused alone, so that it does not block the gateway's outbox."""
        admitted, reasons, lines = [], [], forwarded_lines(payload)
        for line in lines:
            try:
                result = self._read(line)
            except InputError as error:
                reasons.append(str(error))
            else:
                if isinstance(result, PackReport):
                    admitted += self._admit_report(result)
                elif self._is_new(result):
                    admitted += self._admit_alert(result) if isinstance(result, Alert) else [result]
        if len(reasons) == len(lines):
            raise InputError(reasons[0] if reasons else NO_RESULTS)
        for reason in reasons:
            self._pack.refuse(Refusal("bad_results", reason))
        return admitted

    def _read(self, line: bytes) -> PackReport | Alert | Event:
        (pack, result), limit = decode(line), self._pack.config.max_cells
        if pack != self._pack.name:
            raise InputError(f"it is about {pack}, and came on the topic of another pack")
        cells = len(result.cells.soc) if isinstance(result, PackReport) else result.cell or 0
        if not 0 <= cells <= limit:
            raise InputError(f"it goes up to cell {cells}, and --max-cells is {limit}")
        return result

    def _is_new(self, result: Alert | Event) -> bool:
        text = encode(alert_json("", result) if isinstance(result, Alert) else event_json("", result))
        digest = int.from_bytes(hashlib.blake2b(text, digest_size=7).digest())
        if digest in self._seen:
            return False
        self._seen.append(digest)
        return True

    def _admit_alert(self, alert: Alert) -> list[Result]:
        before = self._open.pop((alert.kind, alert.cell), None)
        if alert.cleared_s is None and len(self._open) < MOST_OPEN_ALERTS:
            self._open[alert.kind, alert.cell] = alert
        if before and before.raised_s != alert.raised_s:
            return [cleared(before, alert.changed_s), alert]
        return [alert]

    def _admit_report(self, report: PackReport) -> list[Result]:
        # The gateway has put its samples in order already, so a report that goes back in time is kept.
        guard = self._pack.guard
        repeats, voltage_v = guard.counts["duplicate"], report.cells.voltage_v.reshape(1, -1)
        row = Samples(np.array([report.time_s]), np.array([report.pack.current_a]), voltage_v, voltage_v)
        is_newest = guard.keep(row)[0]
        if guard.counts["duplicate"] > repeats or guard.is_replaying:
            return []
        if report.pack.open_alerts or not is_newest:
            return [report]
        outdated, self._open = self.open_alerts(), {}
        return [*(cleared(alert, report.time_s) for alert in outdated), report]
