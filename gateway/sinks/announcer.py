"""What the service says on MQTT: each pack's state, estimates, alerts and status."""

import math
import time
from collections import deque

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.pack.registry import Registry
from gateway.sinks.home_assistant import discovery
from gateway.sinks.publisher import Publisher
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.results import VERSION, PackResults, alert_json, encode, report_json
from pack_manager.report import Alert

UNSENT_ALERTS = 10_000
"""So many wait in memory for a broker that is away. The retained list of open alerts never depends on it."""


class Announcer(Publisher):
    """Says only what has been committed, and says all that is retained again on each new connection."""

    def __init__(self, config: Config, connection: Connection, packs: Registry, store: Store) -> None:
        super().__init__(config, connection, packs, store)
        self._unsent: deque[tuple[str, Alert]] = deque(maxlen=UNSENT_ALERTS)
        self._connects = 0
        self._heard_s = dict.fromkeys(packs.by_name, time.monotonic())
        """Of the packs not known to be offline; the one heard longest ago comes first."""
        self._status: dict[str, bytes] = {}

    def heard(self, pack: str) -> None:
        self._heard_s.pop(pack, None)
        self._heard_s[pack] = time.monotonic()
        if self._status.get(pack) != b"online":
            is_new = pack not in self._status
            self._set_status(pack, b"online")
            if is_new:
                self._introduce(pack)

    def committed(self, results: PackResults, asking: set[str]) -> None:
        """Every alert, and each pack's newest report."""
        newest = {}
        for pack, result in results:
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
        for pack in asking:
            self._answer(pack)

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
