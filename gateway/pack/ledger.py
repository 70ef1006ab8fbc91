"""What a central manager remembers of the results that a gateway has forwarded."""

import hashlib
from collections import deque
from dataclasses import replace

import numpy as np

from cell_agent.samples import Samples, State
from gateway.pack.order import OrderGuard
from gateway.wire.results import alert_json, decode, encode
from pack_manager.report import Alert, PackReport

ALERTS_REMEMBERED = 4096
MOST_OPEN_ALERTS = 10_000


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
