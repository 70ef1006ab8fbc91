"""A manager process: the service, fed by agents' estimates and by the results that gateways forward."""

import logging
import math
import zlib
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from cell_agent.samples import State
from gateway.config.model import Config
from gateway.errors import InputError
from gateway.pack.collector import Collector
from gateway.pack.ledger import Ledger
from gateway.pack.live import LivePack, named, part
from gateway.pack.pipeline import group_model
from gateway.service.service import Service
from gateway.sinks.destination import Destination
from gateway.wire import topics
from gateway.wire.estimates import Share, decode_share
from gateway.wire.forwarded import forwarded_lines
from gateway.wire.message import Message
from gateway.wire.results import decode
from gateway.wire.samples import Refusal
from gateway.wire.saving import load_shares, save_shares
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)

Results = list[PackReport | Alert]


class ManagedPack(LivePack):
    """Its journal holds the rows as they were joined, since the clock had a say in that."""

    LEAVES: ClassVar[tuple[str, ...]] = (topics.AGENT_ESTIMATES, topics.FORWARDED)

    def __init__(self, name: str, config: Config, refuse: Callable[[Refusal], None]) -> None:
        super().__init__(name, config, refuse)
        self._collector = Collector(config.agent_wait_s, self._note_dropped)
        self._ledger = Ledger(self.guard)
        self._completes: int | None = None
        """The sample message that is done once nothing waits."""
        self._absent: list[int] = []
        self._capacity_ah = group_model(self.settings).capacity_ah
        self._said_model = False
        self._redone: list[Share] = []
        self._admitted: Results = []
        self._unsaved_rows: list[Share] = []
        self._unsaved_payloads: list[bytes] = []

    @property
    def waits(self) -> bool:
        return self._collector.waits

    def receive(self, leaf: str, message: Message) -> bool:
        try:
            if leaf == topics.FORWARDED:
                self._admitted += self._admit(message.payload)
                self._unsaved_payloads.append(message.payload)
                self.last_message = zlib.crc32(message.payload)
            else:
                self._collect(decode_share(message.payload, self._config.max_cells))
        except InputError as error:
            self._refuse(Refusal("bad_results" if leaf == topics.FORWARDED else "bad_estimates", str(error)))
            return False
        return True

    def advance(self, now_s: float | None) -> tuple[list[PackReport], list[Alert]]:
        reports, alerts = super().advance(None)  # only what `run` left in the journal
        joined = self._collector.take(now_s) if now_s is not None else []
        self._unsaved_rows += joined
        shares, results, self._redone, self._admitted = self._redone + joined, self._admitted, [], []
        for share in shares:
            results += self._manage(share)
        if self._completes is not None and not self.waits:
            self.last_message, self._completes = self._completes, None
        if joined:
            self._check_sign()
            self._log_absence()
        reports += [result for result in results if isinstance(result, PackReport)]
        return reports, alerts + [result for result in results if isinstance(result, Alert)]

    def open_alerts(self) -> list[Alert]:
        return super().open_alerts() + self._ledger.open_alerts

    def entry(self) -> State:
        entry = super().entry() | self._collecting() | save_shares("joined", self._unsaved_rows)
        for number, payload in enumerate(self._unsaved_payloads):
            entry[f"forwarded.{number}"] = np.frombuffer(payload, np.uint8)
        self._unsaved_rows, self._unsaved_payloads = [], []
        return entry

    def redo(self, entry: State) -> None:
        super().redo(entry)
        self._restore_collecting(entry)
        self._redone += load_shares("joined", entry)
        for payload in part(entry, "forwarded").values():
            self._admit(payload.tobytes())

    def state(self) -> State:
        self._unsaved_rows, self._unsaved_payloads = [], []
        return super().state() | self._collecting() | named("ledger", self._ledger.state())

    def restore(self, state: State) -> None:
        super().restore(state)
        self._restore_collecting(state)
        if saved := part(state, "ledger"):
            self._ledger.restore(saved)

    def _collect(self, share: Share) -> None:
        if (pinned := self.settings.cells_in_series) not in (None, share.series):
            raise InputError(f"its agent sees {share.series} cells, and --layout says {pinned}")
        agent_ah = share.capacity_ah or self._capacity_ah
        if not (self._said_model or math.isclose(agent_ah, self._capacity_ah, rel_tol=1e-3)):
            self._said_model = True
            log.warning(
                "%s: the agent of cells %d-%d takes them for %.4g Ah, and the manager for %.4g Ah. "
                "Give both the same --cell, --capacity-ah and --parallel.",
                *(self.name, share.first_cell, share.last_cell, agent_ah, self._capacity_ah),
            )
        self._collector.add(share)
        if share.completes is not None:
            self._completes = share.completes

    def _manage(self, share: Share) -> Results:
        self.guard.follow(share.samples)
        self._series = share.series
        results = self._pipeline_for(share.series).manage(share.samples, share.estimates)
        return [*results.reports, *results.alerts]

    def _admit(self, payload: bytes) -> Results:
        """A line that cannot be read is refused alone, so that it does not block the gateway's outbox."""
        results, reasons = [], []
        for line in forwarded_lines(payload):
            try:
                results.append(self._read(line))
            except InputError as error:
                reasons.append(str(error))
        if not results:
            raise InputError(reasons[0] if reasons else "it holds no results")
        for reason in reasons:
            self._refuse(Refusal("bad_results", reason))
        return [admitted for result in results for admitted in self._ledger.admit(result)]

    def _read(self, line: bytes) -> PackReport | Alert:
        pack, result = decode(line)
        if pack != self.name:
            raise InputError(f"it is about {pack}, and came on the topic of another pack")
        cells = (result.cell or 0) if isinstance(result, Alert) else len(result.cells.soc)
        if not 0 <= cells <= self._config.max_cells:
            raise InputError(f"it goes up to cell {cells}, and --max-cells is {self._config.max_cells}")
        return result

    def _note_dropped(self, cells: str, ahead_s: float) -> None:
        agent = f"the agent of cells {cells} is {abs(ahead_s):.0f} s"
        if ahead_s > 0:
            self._refuse(Refusal("agent_ahead", f"{agent} ahead of the others; check its clock"))
        else:
            self._refuse(Refusal("agent_late", f"{agent} behind: it is catching up, or its clock is wrong"))

    def _log_absence(self) -> None:
        if (absent := self._collector.absent_cells) != self._absent:
            self._absent = absent
            news = "every cell has an agent again"
            if absent:
                news = f"no agent sends cells {_ranges(absent)}, so reports are partial"
            log.warning("%s: %s.", self.name, news, extra={"kind": self.name})

    def _collecting(self) -> State:
        completes = np.array(-1 if self._completes is None else self._completes)
        return named("collector", self._collector.state()) | {"completes": completes}

    def _restore_collecting(self, state: State) -> None:
        if saved := part(state, "collector"):
            self._collector.restore(saved)
            self._completes = None if state["completes"] < 0 else int(state["completes"])


def manager_service(config: Config, destinations: Mapping[str, Destination] | None = None) -> Service:
    """The config may be that of the agents too. Its buses and bridges are theirs to read."""
    no_source = {"can_channel": None, "bridge": None, "current_bridge": None}
    packs = {name: settings.model_copy(update=no_source) for name, settings in config.packs.items()}
    own = config.model_copy(update=no_source | {"packs": packs})
    return Service(own, pack_type=ManagedPack, destinations=destinations)


def _ranges(cells: list[int]) -> str:
    known = set(cells)
    firsts, lasts = [c for c in cells if c - 1 not in known], [c for c in cells if c + 1 not in known]
    return ", ".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))
