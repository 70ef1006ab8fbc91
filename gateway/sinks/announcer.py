"""What the service says on MQTT: each pack's state, estimates, alerts and status."""

import math
import time
from collections import deque

from gateway.config.model import Config
from gateway.mqtt.bulk import Publication
from gateway.mqtt.client import Connection
from gateway.pack.attention import Attention
from gateway.pack.commands import Outcome
from gateway.pack.monitor import Monitor
from gateway.pack.registry import Registry
from gateway.sinks.home_assistant import discovery
from gateway.sinks.publisher import Publisher
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.announcements import announcements
from gateway.wire.calibration import encode_notice
from gateway.wire.events import Notice
from gateway.wire.results import VERSION, PackResults, encode, marked_json, report_json, with_cells
from pack_manager.report import Alert, PackReport

UNSENT_ALERTS = 10_000
"""So many wait in memory for a broker that is away. The retained list of open alerts never depends on it."""
MARK_CHANGES = ("marked", "worse", "unsilenced")
RETAINED = (topics.STATE, topics.OPEN_ALERTS, topics.STATUS, topics.CALIBRATION, topics.SAMPLES)
"""A sample that its sender has retained would bring a forgotten pack back at the next connection."""


class Announcer(Publisher):
    """Says only what has been committed, and says all that is retained again on each new connection."""

    def __init__(self, config: Config, connection: Connection, packs: Registry, store: Store) -> None:
        super().__init__(config, connection, packs, store)
        self._unsent: deque[tuple[str, str, bytes]] = deque(maxlen=UNSENT_ALERTS)
        """The pack, the leaf and the payload of alerts and events."""
        self._changed: set[str] = set()
        """The packs whose open alerts have to be published again."""
        self._withdrawn: set[str] = set()
        """The packs whose retained messages have to be removed."""
        self._connects = 0
        self._heard_s = dict.fromkeys(packs.by_name, time.monotonic())
        """Of the packs not known to be offline; the one heard longest ago comes first."""
        self._status: dict[str, bytes] = {}
        self._untold: set[str] = set()
        """The packs whose separate agents may be waiting for a calibration."""
        self._told: dict[str, float] = {}

    def heard(self, pack: str) -> None:
        self._untold.add(pack)
        self._heard_s.pop(pack, None)
        self._heard_s[pack] = time.monotonic()
        if self._status.get(pack) != b"online":
            is_new = pack not in self._status
            self._set_status(pack, b"online")
            if is_new:
                self._introduce(pack)

    def committed(self, results: PackResults, asking: set[str]) -> None:
        """Every alert and event, and each pack's newest report."""
        newest = {}
        self._unsent += announcements(results)
        for pack, result in results:
            if isinstance(result, PackReport):
                newest[pack] = result
            elif pack in self._packs.shelved:
                self._withdrawn.add(pack)
            elif isinstance(result, Alert) or (isinstance(result, Notice) and result.change in MARK_CHANGES):
                self._changed.add(pack)
        self._send_alerts()
        publications = []
        for pack, report in newest.items() if self._connection.keeps_up else ():
            state = encode(report_json(pack, report, cells=False))
            publications.append(
                Publication(topics.of(pack, topics.ESTIMATES), with_cells(state, report.cells))
            )
            publications.append(Publication(topics.of(pack, topics.STATE), state, retained=True))
        self._connection.publish_all(publications)
        for pack in asking:
            self._answer(pack)

    def obeyed(self, outcome: Outcome) -> None:
        for pack in outcome.forgotten:
            self._heard_s.pop(pack, None)
            self._status.pop(pack, None)
            self._told.pop(pack, None)
            self._withdrawn.add(pack)
        self._send_alerts()
        for _, pack in outcome.renamed:
            self._status.setdefault(pack, b"offline")
            self._repeat(pack, self._store.latest().get(pack))
        for answer in outcome.answers:
            self._publish(answer.pack, topics.ANSWER, answer.model_dump_json().encode())

    def tick(self) -> None:
        if self._connection.connected and self._connects != self._connection.connects:
            self._connects = self._connection.connects
            self._repeat_retained()
        self._tell_agents()
        silent_since_s = time.monotonic() - self._config.offline_after_s
        while next(iter(self._heard_s.values()), math.inf) < silent_since_s:
            pack = next(iter(self._heard_s))
            del self._heard_s[pack]
            self._set_status(pack, b"offline")

    def _tell_agents(self) -> None:
        """A calibration does not wait for the commit: after a crash the same is worked out again."""
        for name in list(self._untold) if self._connection.connected else ():
            monitor = pack.part(Monitor) if (pack := self._packs.by_name.get(name)) else None
            if not (monitor and monitor.has_agents):
                self._untold.discard(name)
            elif notice := monitor.notice():
                if self._told.get(name) != notice.period and not math.isnan(notice.period):
                    self._told[name] = notice.period
                    self._publish(name, topics.CALIBRATION, encode_notice(notice), retain=True)
                if name not in self._packs.unworked:
                    self._untold.discard(name)

    def _repeat_retained(self) -> None:
        """A broker that restarts may have forgotten it."""
        self._untold, self._told = set(self._packs.by_name), {}
        self._send_alerts()
        latest = self._store.latest()
        for pack in self._packs.by_name:
            self._repeat(pack, latest.get(pack))

    def _repeat(self, pack: str, report: PackReport | None) -> None:
        self._introduce(pack)
        if pack in self._status:
            self._set_status(pack, self._status[pack])
        if report:
            self._publish(
                pack, topics.STATE, encode(report_json(pack, report, cells=False)), qos=0, retain=True
            )

    def _introduce(self, pack: str) -> None:
        self._send_open_alerts(pack)
        if self._config.home_assistant:
            for topic, payload in discovery(pack, self._connection.client_id).items():
                self._connection.publish(topic, payload, retain=True)

    def _send_alerts(self) -> None:
        connection = self._connection
        while self._unsent and connection.connected:
            self._publish(*self._unsent.popleft())
        while self._changed and connection.connected:
            self._send_open_alerts(self._changed.pop())
        while self._withdrawn and connection.connected:
            if (pack := self._withdrawn.pop()) not in self._packs.by_name:
                # Home Assistant's go too if it is switched off, since it may have been on before.
                for topic in [*discovery(pack, ""), *(topics.of(pack, leaf) for leaf in RETAINED)]:
                    connection.publish(topic, b"", retain=True)

    def _send_open_alerts(self, name: str) -> None:
        if pack := self._packs.by_name.get(name):
            mark_of = pack.part(Attention).mark_of
            alerts = [marked_json(name, alert, mark_of(alert)) for alert in pack.open_alerts()]
            message = {"version": VERSION, "type": "open_alerts", "pack": name, "alerts": alerts}
            self._publish(name, topics.OPEN_ALERTS, encode(message), retain=True)

    def _set_status(self, pack: str, status: bytes) -> None:
        self._status[pack] = status
        self._publish(pack, topics.STATUS, status, retain=True)
