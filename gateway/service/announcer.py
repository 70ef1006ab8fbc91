"""What the service says on MQTT: each pack's state, estimates, alerts and status."""

import math
import time
from collections import deque
from collections.abc import Iterable

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.service.packs import Packs
from gateway.sinks.home_assistant import discovery
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.results import VERSION, alert_json, encode, report_json
from pack_manager.report import Alert, PackReport

UNSENT_ALERTS = 10_000
"""So many wait in memory for a broker that is away. The retained list of open alerts never depends on it."""


class Announcer:
    """Says only what has been committed, and says all that is retained again on each new connection."""

    def __init__(self, config: Config, connection: Connection, packs: Packs, store: Store) -> None:
        self._config, self._connection, self._packs, self._store = config, connection, packs, store
        self._unsent: deque[tuple[str, Alert]] = deque(maxlen=UNSENT_ALERTS)
        self._connects = 0
        self._heard_s = dict.fromkeys(packs.by_name, time.monotonic())
        """Of the packs not known to be offline; the one heard longest ago comes first."""
        self._status: dict[str, bytes] = {}

    @property
    def online(self) -> int:
        return list(self._status.values()).count(b"online")

    def heard(self, pack: str) -> None:
        self._heard_s.pop(pack, None)
        self._heard_s[pack] = time.monotonic()
        if self._status.get(pack) != b"online":
            is_new = pack not in self._status
            self._set_status(pack, b"online")
            if is_new:
                self._introduce(pack)

    def results(self, outputs: Iterable[tuple[str, PackReport | Alert]]) -> None:
        """Every alert, and each pack's newest report."""
        newest = {}
        for pack, result in outputs:
            if isinstance(result, Alert):
                self._unsent.append((pack, result))
            else:
                newest[pack] = result
        self._send_alerts()
        for pack, report in newest.items() if self._connection.keeps_up else ():
            message = report_json(pack, report)
            self._publish(pack, topics.ESTIMATES, encode(message), qos=0)
            del message["cells"]
            self._publish(pack, topics.STATE, encode(message), qos=0, retain=True)

    def progress(self, name: str) -> None:
        """How far the pack's input is committed, for `replay` to pace itself on."""
        pack, refusal = self._packs.by_name.get(name), self._packs.last_refusal.get(name)
        message = {
            "version": VERSION,
            "type": "progress",
            "pack": name,
            "time": pack and pack.guard.time_s,
            "samples": {"used": pack.guard.kept_rows} | pack.guard.counts if pack else {},
            "last_message": pack and pack.last_message,
            "undelivered": self._store.status().outbox_depth.get("influx", 0),
            "refused": refusal and {"message": refusal[0], "reason": refusal[1]},
        }
        self._publish(name, topics.PROGRESS, encode(message), qos=0)

    def tick(self) -> None:
        if self._connection.connected and self._connects != self._connection.connects:
            self._connects = self._connection.connects
            self._repeat_retained()
        silent_since_s = time.monotonic() - self._config.offline_after_s
        while next(iter(self._heard_s.values()), math.inf) < silent_since_s:
            pack = next(iter(self._heard_s))
            del self._heard_s[pack]
            self._set_status(pack, b"offline")

    def _repeat_retained(self) -> None:
        """A broker that restarts may have forgotten it."""
        self._send_alerts()
        latest = self._store.latest()
        for pack in self._packs.by_name:
            self._introduce(pack)
            if pack in self._status:
                self._set_status(pack, self._status[pack])
            if pack in latest:
                state = encode(report_json(pack, latest[pack], cells=False))
                self._publish(pack, topics.STATE, state, qos=0, retain=True)

    def _introduce(self, pack: str) -> None:
        self._send_open_alerts(pack)
        if self._config.home_assistant:
            for topic, payload in discovery(pack, self._connection.client_id).items():
                self._connection.publish(topic, payload, retain=True)

    def _send_alerts(self) -> None:
        changed = set()
        while self._unsent and self._connection.connected:
            pack, alert = self._unsent.popleft()
            self._publish(pack, topics.ALERTS, encode(alert_json(pack, alert)))
            changed.add(pack)
        for pack in changed:
            self._send_open_alerts(pack)

    def _send_open_alerts(self, name: str) -> None:
        pack = self._packs.by_name.get(name)
        alerts = [alert_json(name, alert) for alert in pack.open_alerts()] if pack else []
        message = {"version": VERSION, "type": "open_alerts", "pack": name, "alerts": alerts}
        self._publish(name, topics.OPEN_ALERTS, encode(message), retain=True)

    def _set_status(self, pack: str, status: bytes) -> None:
        self._status[pack] = status
        self._publish(pack, topics.STATUS, status, retain=True)

    def _publish(self, pack: str, leaf: str, payload: bytes, qos: int = 1, retain: bool = False) -> None:
        self._connection.publish(topics.of(pack, leaf), payload, qos, retain)
