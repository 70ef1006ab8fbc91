"""The store as the service sees it: commit a batch, resume from it, and read from any thread.

Trouble with the disk or the file never raises once the store is open: monitoring has to go on.
"""

import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from sqlite3 import Connection
from typing import Any, Self, cast

from cell_agent.samples import State
from gateway.config.store import StoreSettings
from gateway.store import alerts, file, records
from gateway.store.batch import Batch
from gateway.store.codec import decode_result, decode_state
from gateway.store.journal import Journal
from gateway.store.outbox import Outbox
from gateway.store.results import HELD_LIMIT_BYTES, ResultLog
from gateway.wire.days import Day
from gateway.wire.events import Episode, Event, Mark, Notice, episode_of
from pack_manager.report import Alert, PackReport

log = logging.getLogger(__name__)

RETRY_S = 5.0
"""Between tries on a disk that failed, and before outbox positions are worth a commit of their own."""
INSPECT_S = 600.0
"""Between readings of the whole file, for errors that do not show whether it is damaged."""
JOURNAL_ENTRIES_PER_READ = 256
REPORTS_PER_READ = 200


@dataclass(frozen=True, slots=True)
class StoreStatus:
    problem: str | None
    """Why nothing reaches the disk at present."""
    history_bytes: int
    outbox_depth: dict[str, int]
    outbox_bytes: dict[str, int]
    dropped: dict[str, int]
    """Over the file's life, by the limit and what it hit: `outbox_reports`, `disk_full_alerts` and so on."""


class Store:
    """One thread commits; any thread reads."""

    def __init__(self, settings: StoreSettings) -> None:
        self.path = settings.state_dir / file.FILE_NAME
        self.wants_checkpoints = False
        """Whether the next batch should checkpoint every pack, because the journal cannot be relied on."""
        self._mutex = threading.RLock()
        self._results = ResultLog(settings)
        self._unwritten = Batch()
        self._problem: str | None = None
        self._damage: Exception | None = None
        self._in_memory = False
        self._tried_s = self._inspected_s = -math.inf
        self._claim = file.lock(settings.state_dir)
        try:
            file.refuse_newer(self.path)
            self._open()
        except BaseException:
            self._claim.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        with self._mutex:
            if self._damage is None and (self._has_news() or self._results.unsaved_tallies):
                self._write()
            self._db.close()
            self._claim.close()

    def checkpoints(self) -> Iterator[tuple[str, State]]:
        """Each pack's last checkpoint, for the start."""
        for pack in self._journal.checkpointed:
            state = None
            with self._access():
                blob = self._journal.checkpoint(pack)
                state = decode_state(blob) if blob else None
            if state is not None:
                yield pack, state

    def journal(self) -> Iterator[tuple[str, bytes]]:
        """The input since each pack's checkpoint, in order. Its results are stored already."""
        after_id = 0
        while True:
            entries = []
            with self._access():
                entries = list(islice(self._journal.entries(after_id), JOURNAL_ENTRIES_PER_READ))
            if not entries:
                return
            after_id = entries[-1][0]
            yield from ((pack, payload) for _, pack, payload in entries)

    def commit(self, batch: Batch) -> bool:
        """Write the batch in one synced transaction. False: it is held in memory until the disk works."""
        with self._mutex:
            self.wants_checkpoints = False
            self._unwritten.take_input(batch)
            for former, pack in batch.renamed:
                self._results.rename(former, pack)
            self._results.append(batch.outputs, time.time())
            for pack in batch.forgotten:
                self._results.forget(pack)
            rested = time.monotonic() - self._tried_s > RETRY_S
            urgent = self._has_news() and self._problem is None
            if urgent or (rested and (self._has_news() or self._results.unsaved_tallies)):
                self._write()
            if self._damage is not None:
                self._replace_file()
                self._write()
                self.wants_checkpoints = True
            if self._problem is not None:
                self._results.trim_held()
                self.wants_checkpoints |= sum(len(e) for _, e in self._unwritten.entries) > HELD_LIMIT_BYTES
            return self._problem is None

    def outbox(self, destination: str, only_notices: bool = False) -> Outbox:
        """Open a destination's queue. Do so before the first commit, or what waits counts as history."""
        with self._access():
            self._results.open_outbox(destination, only_notices)
        return Outbox(destination, self._results, self._access, self._save_positions, self.path.parent)

    def latest(self) -> dict[str, PackReport]:
        """Each pack's last report."""
        return {pack: latest.report for pack, latest in self._results.latest.copy().items()}

    def last_report(self, pack: str) -> PackReport | None:
        latest = self._results.latest.get(pack)
        return latest.report if latest else None

    def stored_at(self, pack: str) -> float:
        """When the pack's last report was stored, by this machine's clock; 0 once it is forgotten."""
        latest = self._results.latest.get(pack)
        return latest.stored_s if latest else 0.0

    def history(
        self, pack: str, since_s: float = -math.inf, until_s: float = math.inf, limit: int = 500
    ) -> list[PackReport]:
        """Up to `limit` reports in time order, spread evenly over the span."""
        with self._access():
            rows = self._results.history(pack, since_s, until_s, limit)
            return [cast(PackReport, decode_result(row.data)) for row in rows]
        return []

    def every_report(self, pack: str, since_s: float = -math.inf) -> Iterator[PackReport]:
        """In time order. They are read a few at a time, so that commits go on meanwhile."""
        times_s: list[float] = []
        with self._access():
            times_s = self._results.times_s(pack, since_s)
        for last_s in [*times_s[REPORTS_PER_READ::REPORTS_PER_READ], math.inf]:
            yield from self.history(pack, since_s, last_s, limit=sys.maxsize)
            since_s = math.nextafter(last_s, math.inf)

    def is_retired(self, pack: str) -> bool:
        return pack in self._results.retired

    def days(self, pack: str) -> list[Day]:
        return self._records(pack, "day")

    def events(self, pack: str) -> list[Event]:
        return self._records(pack, "event")

    def marks(self, pack: str) -> dict[Episode, Mark]:
        notices: list[Notice] = self._records(pack, "mark")
        return {episode_of(notice.alert): notice.mark for notice in notices if notice.mark}

    def alerts(
        self, pack: str | None = None, open_only: bool = False, limit: int = 200
    ) -> list[tuple[str, Alert]]:
        """One entry per episode: the open ones first, then the newest."""
        with self._access():
            return alerts.read(self._db, self._results.unwritten, pack, open_only, limit)
        return []

    def status(self) -> StoreStatus:
        with self._mutex:
            positions = self._results.positions
            return StoreStatus(
                self._problem,
                self._results.history_size,
                {destination: position.depth for destination, position in positions.items()},
                {destination: position.size for destination, position in positions.items()},
                dict(self._results.dropped),
            )

    def _records(self, pack: str, kind: records.Kind) -> list[Any]:
        """Oldest first."""
        with self._access():
            return list(map(decode_result, records.read(self._db, self._results.unwritten, pack, kind)))
        return []

    def _save_positions(self) -> None:
        with self._mutex:
            if self._problem is None and self._damage is None and self._results.unsaved_tallies:
                self._write()

    @contextmanager
    def _access(self, writes: bool = False) -> Iterator[None]:
        """Take the lock. A failure ends the block quietly, and the next commit replaces a damaged file."""
        with self._mutex:
            try:
                yield
            except file.FAILURES as error:
                is_disk = file.is_disk_trouble(error)
                if self._damage or self._finds_damage(error):
                    self._damage = self._damage or error
                elif not (writes or is_disk):
                    log.exception("Reading %s failed on a bug in packwatch. The file is sound.", self.path)
                elif self._problem is None:
                    self._problem = f"Cannot write {self.path}: {error}."
                    log.error(
                        "%s Monitoring goes on from memory, and is saved as soon as that works; "
                        "a restart before that loses it. %s",
                        *(self._problem, _cure(error)),
                        exc_info=not is_disk,
                    )

    def _finds_damage(self, error: Exception) -> bool:
        if file.proves_damage(error):
            return True
        if file.is_disk_trouble(error) or time.monotonic() - self._inspected_s < INSPECT_S:
            return False
        is_damaged = file.is_damaged(self.path)
        self._inspected_s = -math.inf if is_damaged else time.monotonic()
        return is_damaged

    def _has_news(self) -> bool:
        return bool(self._unwritten or self._results.held)

    def _write(self) -> None:
        self._tried_s = time.monotonic()
        with self._access(writes=True):
            with file.transaction(self._db):
                self._journal.write(self._unwritten)
                self._results.write()
            self._journal.written(self._unwritten)
            self._results.written()
            self._unwritten = Batch()
            if self._problem is not None and not self._in_memory:
                log.warning("%s can be written again, and all that was held in memory is saved.", self.path)
                self._problem = None
            self._results.trim_disk()

    def _open(self) -> None:
        for exclusive in (False, True):  # a full disk has no room for the shared-memory file
            try:
                return self._attach(file.connect(self.path, exclusive))
            except file.FAILURES as error:
                if self._finds_damage(error):
                    self._damage = error
                    return self._replace_file()
                trouble = error
        return self._do_without_file(trouble)

    def _attach(self, db: Connection) -> None:
        self._db = db
        self._journal = Journal(db)
        self._results.attach(db)

    def _replace_file(self) -> None:
        damage, self._damage = self._damage, None
        with suppress(AttributeError):
            self._db.close()
        try:
            kept = file.set_aside(self.path)
            db = file.connect(self.path)
            rescued = file.rescue(kept, db)
            self._attach(db)
        except (OSError, *file.FAILURES) as error:
            log.error("%s is damaged (%s), and could not be replaced.", self.path, damage)
            return self._do_without_file(error)
        return log.error(
            "%s was damaged (%s), and is kept as %s. Monitoring goes on in a new file, with the "
            "%d checkpoints and %d results that could be rescued. A pack without a checkpoint starts afresh.",
            *(self.path, damage, kept.name, rescued["checkpoints"], rescued["results"]),
        )

    def _do_without_file(self, error: Exception) -> None:
        self._in_memory = True
        self._problem = f"Cannot open {self.path}: {error}."
        self._results.history_limit = self._results.outbox_limit = HELD_LIMIT_BYTES
        self._attach(file.connect(":memory:"))
        words = "%s Monitoring goes on, but nothing is saved until a restart. %s"
        log.error(words, self._problem, _cure(error))


def _cure(error: Exception) -> str:
    if isinstance(error, OSError) or file.is_disk_trouble(error):
        return "Free some space, or check the disk."
    return "This is a bug in packwatch, and the file is left as it is."
