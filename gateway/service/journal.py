"""Keeps a service's packs in its store: their input as it comes, and now and then a checkpoint."""

import time
from dataclasses import dataclass
from itertools import islice

from gateway.pack.attention import Attention
from gateway.pack.commands import Outcome
from gateway.pack.registry import Registry
from gateway.store.batch import Batch
from gateway.store.codec import decode_state, encode_state
from gateway.store.store import Store
from gateway.wire.events import Notice
from gateway.wire.results import PackResults, cleared
from pack_manager.report import Alert

JOURNAL_BYTES = 4_000_000
"""Of one pack. Beyond it a checkpoint is due at once, so that a start after a crash stays short."""
FLEET_PACKS, FLEET_INTERVAL_S = 20, 600.0
"""With more packs than this, a start would take too long to redo a longer interval."""
CHECKPOINTS_PER_COMMIT, PACKS_PER_CHECKPOINT = 4, 64
"""Packs that started together fall due together; this spreads them out. A large commit takes more."""
REDO_ENTRIES = 20_000
"""How many journal entries are queued at a time, for all packs together."""
MOST_OPEN_ALERTS = 100_000


@dataclass(slots=True)
class _Backlog:
    """A pack's journal since its checkpoint."""

    since_s: float
    size: int = 0


class PackJournal:
    def __init__(self, packs: Registry, store: Store, checkpoint_interval_s: float) -> None:
        self._packs, self._store, self._interval_s = packs, store, checkpoint_interval_s
        self._batch = Batch()
        self._backlogs: dict[str, _Backlog] = {}
        """Oldest first."""

    def resume(self) -> None:
        """Bring each pack to where the last commit left it. What it yields meanwhile is stored already."""
        packs, redone = self._packs, set()
        for name, state in self._store.checkpoints():
            with packs.resuming(name, is_checkpoint=True) as pack:
                pack.restore(state)
        for count, (name, entry) in enumerate(self._store.journal(), start=1):
            redone.add(name)
            with packs.resuming(name, is_checkpoint=False) as pack:
                pack.redo(decode_state(entry))
            if count % REDO_ENTRIES == 0:
                packs.advance(None)
        for name in self._store.latest().keys() - packs.by_name.keys():  # its checkpoint was lost
            packs.by_name[name] = packs.new(name)
        packs.advance(None)
        for name in redone:
            self._checkpoint(name)
        packs.changed.clear()
        packs.shelve_beyond_limit()
        self._reconcile_alerts()
        for name, pack in packs.shelved.items():
            if not self._store.is_retired(name):
                results = pack.retire("No longer watched, since it is beyond --max-packs.", "", time.time())
                self._batch.outputs += [(name, result) for result in results]

    def note(self, outcome: Outcome) -> None:
        """Have the next commit, which is to hold nothing older, rename and forget packs."""
        for former, name in outcome.renamed:
            self._batch.renamed.append((former, name))
            self._batch.outputs += [
                (name, day) for day in self._store.days(former)
            ]  # InfluxDB renames nothing
        for name in outcome.forgotten:
            self._backlogs.pop(name, None)
            self._batch.forget(name)

    def commit(self, results: PackResults, is_last: bool = False) -> Batch:
        """Store all input since the last commit with its results, in one transaction, and return that.

        The last commit checkpoints every pack that has changed, so that the next start has nothing to redo.
        """
        packs, now_s = self._packs, time.monotonic()
        changed, packs.changed = packs.changed, set()
        due, packs.unjournalled = packs.unjournalled, set()
        if self._store.wants_checkpoints:
            due |= packs.by_name.keys()
        if is_last:
            due |= changed | self._backlogs.keys()
        for name in changed - due:
            with packs.contained(name):
                entry = encode_state(packs.by_name[name].entry(), has_readings=True)
                self._batch.journal(name, entry)
                backlog = self._backlogs.setdefault(name, _Backlog(now_s))
                backlog.size += len(entry)
                if backlog.size > JOURNAL_BYTES:
                    due.add(name)
        oldest = islice(
            self._backlogs.items(), max(CHECKPOINTS_PER_COMMIT, len(changed) // PACKS_PER_CHECKPOINT)
        )
        is_fleet = len(self._backlogs) > FLEET_PACKS
        interval_s = min(self._interval_s, FLEET_INTERVAL_S) if is_fleet else self._interval_s
        due |= {name for name, backlog in oldest if now_s - backlog.since_s >= interval_s}
        for name in due & packs.by_name.keys():
            self._checkpoint(name)
        batch, self._batch = self._batch, Batch()
        batch.outputs += results
        self._store.commit(batch)
        return batch

    def _checkpoint(self, name: str) -> None:
        self._backlogs.pop(name, None)
        with self._packs.contained(name):
            self._batch.checkpoint(name, self._packs.by_name[name].state())

    def _reconcile_alerts(self) -> None:
        """Changed settings or a damaged file can leave the packs with other alerts than the stored ones."""
        stored: dict[str, set[Alert]] = {}
        for name, alert in self._store.alerts(open_only=True, limit=MOST_OPEN_ALERTS):
            stored.setdefault(name, set()).add(alert)
        latest = self._store.latest()
        shelved = {name for name in self._packs.shelved if not self._store.is_retired(name)}
        for name in self._packs.by_name.keys() | shelved | stored.keys():
            pack, were = self._packs.find(name), stored.get(name, set())
            if pack and not pack.is_restored and (lost := were - set(pack.open_alerts())):
                pack.inherit(sorted(lost, key=lambda alert: alert.raised_s))
                self._packs.unjournalled.add(name)
            are = pack.open_alerts() if pack else []
            last_s = (pack and pack.guard.time_s) or (latest[name].time_s if name in latest else 0.0)
            gone = [cleared(alert, last_s) for alert in were - set(are)]
            new = [alert for alert in are if alert not in were]
            self._batch.results(name, [], gone + new)
            notices = [Notice("restated", alert.changed_s, alert) for alert in gone]
            notices += [Notice("raised", last_s, a, pack.part(Attention).mark_of(a)) for a in new if pack]
            self._batch.outputs += [(name, notice) for notice in notices]
