"""All the packs of one service: which are let in, and what of them goes into each commit."""

import logging
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from paho.mqtt.client import topic_matches_sub

from cell_agent.errors import PackwatchError, StateError
from cell_agent.samples import Samples
from gateway.config.model import Config
from gateway.pack.live import LivePack
from gateway.service.feeds import named_packs
from gateway.store.batch import Batch
from gateway.store.codec import decode_state, encode_state
from gateway.store.store import Store
from gateway.wire import topics
from gateway.wire.message import Message
from gateway.wire.samples import Refusal
from pack_manager.report import Alert

log = logging.getLogger(__name__)

JOURNAL_BYTES = 4_000_000
"""Of one pack. Beyond it a checkpoint is due at once, so that a start after a crash stays short."""
CHECKPOINTS_PER_COMMIT = 4
"""Packs that started together fall due together; this spreads them out."""
REDO_ENTRIES = 20_000
"""How many journal entries are queued at a time, for all packs together."""
REFUSALS_REMEMBERED = 256
MOST_OPEN_ALERTS = 100_000
UNUSABLE = (StateError, LookupError, ValueError, TypeError)
"""What saved state of the wrong form raises. State from a newer release stops the start instead."""


@dataclass(slots=True)
class _Backlog:
    """A pack's journal since its checkpoint."""

    since_s: float
    size: int = 0


class Packs:
    """Belongs to one thread. A failure in one pack is logged and counted, and never reaches the others."""

    def __init__(self, config: Config, pack_type: type[LivePack] = LivePack) -> None:
        self.by_name: dict[str, LivePack] = {}
        self.refused: Counter[str] = Counter()
        """By reason."""
        self.last_refusal: dict[str, tuple[int, str]] = {}
        """For the packs refused most recently: the CRC-32 of a message that was of no use, and why."""
        self.has_alerts = False
        """Whether the next batch holds one."""
        self._config, self._pack_type = config, pack_type
        self._named = set(named_packs(config))
        self._batch = Batch()
        self._unworked: set[str] = set()
        self._unsaved: set[str] = set()
        self._checkpoint_due: set[str] = set()
        self._backlogs: dict[str, _Backlog] = {}
        """Oldest first."""
        self._detail = ""

    def takes(self, leaf: str) -> bool:
        leaves = self._pack_type.LEAVES
        return leaf in leaves or any(topic_matches_sub(wanted, leaf) for wanted in leaves if "+" in wanted)

    def resume(self, store: Store) -> None:
        """Bring each pack to where the last commit left it."""
        for name, state in store.checkpoints():
            try:
                self._pack(name).restore(state)
            except UNUSABLE as error:
                log.error("%s: its checkpoint cannot be used (%s), so it starts afresh.", name, error)
                self.by_name[name] = self._new(name)
        redone = set()
        for count, (name, entry) in enumerate(store.journal(), start=1):
            redone.add(name)
            try:
                self._pack(name).redo(decode_state(entry))
            except UNUSABLE as error:
                log.error("%s: some of its journal cannot be used (%s), and is left out.", name, error)
            if count % REDO_ENTRIES == 0:
                self._catch_up(redone)
        self._catch_up(redone)
        self._reconcile_alerts(store)
        for name in redone:
            self._checkpoint(name)
        self._unworked = {name for name, pack in self.by_name.items() if pack.waits}
        for name in [name for name in self.by_name if name not in self._named][self._config.max_packs :]:
            log.warning("%s is no longer watched, since it is beyond --max-packs.", name)
            self._unworked.discard(name)
            del self.by_name[name]

    def receive(self, name: str, leaf: str, message: Message) -> bool:
        """Returns whether the message was of use. A pack is let in by the first one that is."""
        if refusal := self._objection(name, message):
            self._refuse(name, refusal)
        else:
            with self._contained(name):
                pack = self.by_name.get(name) or self._new(name)
                if pack.receive(leaf, message):
                    self._note_input(pack)
                    return True
        if topics.is_pack_id(name):
            self.last_refusal.pop(name, None)
            self.last_refusal[name] = zlib.crc32(message.payload), self._detail
            if len(self.last_refusal) > REFUSALS_REMEMBERED:
                del self.last_refusal[next(iter(self.last_refusal))]
        return False

    def add(self, name: str, samples: Samples) -> None:
        """Rows from the live source of a pack that the config names."""
        with self._contained(name):
            pack = self._pack(name)
            if pack.add(samples):
                self._note_input(pack)

    def advance(self, now_s: float | None) -> None:
        """Work through all input, into the next batch. `now_s` is None while no message can arrive."""
        names, self._unworked = self._unworked, set()
        for name in names:
            with self._contained(name):
                pack = self.by_name[name]
                rows = pack.guard.kept_rows
                reports, alerts = pack.advance(now_s)
                if reports or alerts:
                    self._batch.results(name, reports, alerts)
                    self.has_alerts |= bool(alerts)
                if pack.waits:
                    self._unworked.add(name)
                if pack.guard.kept_rows != rows:
                    self._unsaved.add(name)

    def batch(self, checkpoint_all: bool = False) -> Batch:
        """All since the last batch. Call it after `advance`."""
        now_s = time.monotonic()
        due = self._checkpoint_due | (self.by_name.keys() if checkpoint_all else set())
        self._checkpoint_due = set()
        for name in self._unsaved - due:
            with self._contained(name):
                entry = encode_state(self.by_name[name].entry())
                self._batch.journal(name, entry)
                backlog = self._backlogs.setdefault(name, _Backlog(now_s))
                backlog.size += len(entry)
                if backlog.size > JOURNAL_BYTES:
                    due.add(name)
        for _, (name, backlog) in zip(range(CHECKPOINTS_PER_COMMIT), self._backlogs.items(), strict=False):
            if now_s - backlog.since_s >= self._config.checkpoint_interval_s:
                due.add(name)
        for name in due & self.by_name.keys():
            self._checkpoint(name)
        batch, self._batch, self._unsaved, self.has_alerts = self._batch, Batch(), set(), False
        return batch

    def last_batch(self) -> Batch:
        """With a checkpoint of every pack that has changed, so that the next start has nothing to redo."""
        self._checkpoint_due |= self._unsaved | self._backlogs.keys()
        return self.batch()

    def _objection(self, name: str, message: Message) -> Refusal | None:
        size_mb, limit_mb = len(message.payload) / 1e6, self._config.max_message_mb
        if name not in self.by_name and name not in self._named:
            if not topics.is_pack_id(name):
                return Refusal("bad_pack_id", "a pack id is up to 64 letters, digits, '-' or '_'")
            if len(self.by_name) - len(self._named & self.by_name.keys()) >= self._config.max_packs:
                detail = f"the config does not name this pack, and --max-packs is {self._config.max_packs}"
                return Refusal("too_many_packs", detail)
        if size_mb > limit_mb:
            return Refusal("too_large", f"it has {size_mb:.3g} MB, and --max-message-mb is {limit_mb:g}")
        return None

    def _refuse(self, name: str, refusal: Refusal) -> None:
        self.refused[refusal.reason] += 1
        self._detail = refusal.detail
        shown = name if topics.is_pack_id(name) else f"{name!r:.80}"
        log.warning("%s: refused input: %s.", shown, refusal.detail, extra={"kind": refusal.reason})

    def _new(self, name: str) -> LivePack:
        return self._pack_type(name, self._config, partial(self._refuse, name))

    def _pack(self, name: str) -> LivePack:
        if name not in self.by_name:
            self.by_name[name] = self._new(name)
        return self.by_name[name]

    def _note_input(self, pack: LivePack) -> None:
        self.by_name[pack.name] = pack
        self._unworked.add(pack.name)
        self._unsaved.add(pack.name)

    def _checkpoint(self, name: str) -> None:
        self._backlogs.pop(name, None)
        with self._contained(name):
            self._batch.checkpoint(name, self.by_name[name].state())

    def _catch_up(self, names: set[str]) -> None:
        """The results are dropped: they were stored together with their input."""
        for name in names:
            with self._contained(name):
                self.by_name[name].advance(None)

    def _reconcile_alerts(self, store: Store) -> None:
        """Changed settings or a damaged file can leave the packs with other alerts than the stored ones."""
        stored: dict[str, set[Alert]] = {}
        for name, alert in store.alerts(open_only=True, limit=MOST_OPEN_ALERTS):
            stored.setdefault(name, set()).add(alert)
        latest = store.latest()
        for name in self.by_name.keys() | stored.keys():
            pack, were = self.by_name.get(name), stored.get(name, set())
            are = pack.open_alerts() if pack else []
            last_s = (pack and pack.guard.time_s) or (latest[name].time_s if name in latest else 0.0)
            gone = [replace(alert, cleared_s=max(last_s, alert.raised_s)) for alert in were - set(are)]
            self._batch.results(name, [], gone + [alert for alert in are if alert not in were])

    @contextmanager
    def _contained(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.refused["internal_error"] += 1
            self._detail = f"the service failed on it: {error}"
            self._checkpoint_due.add(name)  # a checkpoint keeps the next start from meeting the same input
            log.error(
                "%s: some input is lost: %s", name, error, exc_info=not isinstance(error, PackwatchError)
            )
