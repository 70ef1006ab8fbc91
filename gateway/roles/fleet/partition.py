"""The work on one partition: read, estimate, write to InfluxDB, and only then save checkpoints."""

import asyncio
import logging
import math
import time
from dataclasses import dataclass

from cell_agent.errors import NewerStateError
from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.roles.fleet.checkpoints import Checkpoints
from gateway.roles.fleet.cluster import Cluster, ClusterError, ConflictError
from gateway.roles.fleet.journal import Counts, StreamJournal
from gateway.roles.fleet.leases import Leases
from gateway.roles.fleet.notices import Notices
from gateway.roles.fleet.streams import stream_of
from gateway.roles.fleet.threads import DeliveryThread, JobThread
from gateway.service.log_results import log_result
from gateway.wire import topics
from gateway.wire.announcements import announcements
from gateway.wire.commands import Answer, CommandError
from gateway.wire.events import Event, Notice
from gateway.wire.results import PackResults, Result
from pack_manager.report import Alert

log = logging.getLogger(__name__)

POLL_S = 0.25
DEFERRED_POLL_S = 0.05
"""While a pack waits for its refit."""
RETRY_S = 0.5
TICK_S = 1.0
POSITION_INTERVAL_S = 1.0
CHECKPOINTS_AT_ONCE = 64
"""Between them the partition reads on, so that alerts do not wait for all its packs to be saved."""
MOST_UNSENT = 2000
"""Results held for InfluxDB. Up to here alerts go on through an outage; then samples wait in the stream."""


@dataclass(frozen=True, slots=True)
class Shared:
    """What the partitions of one worker have in common."""

    config: Config
    cluster: Cluster
    leases: Leases
    estimation: JobThread
    sink: DeliveryThread
    counts: Counts
    notices: Notices
    token: str | None


class Partition:
    """It may be cancelled at any point: the next owner goes on from the checkpoints, to the same results."""

    def __init__(self, number: int, shared: Shared) -> None:
        self.number, self._shared = number, shared
        self.leaving = False
        """Set it, and `run` saves all that it can and returns."""
        self.problem: str | None = None
        self.waiting = 0
        """Messages in the stream that are not read yet, as of the last read."""
        self._checkpoints = Checkpoints(shared.cluster, number)
        self._begin()

    @property
    def lag_s(self) -> float:
        """The age of the last message read, or of the last read if that left none waiting."""
        return max(time.time() - self._current_s, 0.0)

    @property
    def unsaved(self) -> int:
        """Messages in the stream after the saved position."""
        return self.journal.sequence + self.waiting - self._position

    async def run(self) -> None:
        while True:
            last_turn = self.leaving
            try:
                if last_turn:
                    await self._write_out(age_s=0)
                    return
                if not self.is_open:
                    await self._open()
                await self._turn()
                self.problem = None
            except (ConfigError, NewerStateError):
                raise
            except Exception as error:
                self._note(error)
                if last_turn:
                    return
                await asyncio.sleep(RETRY_S)

    def _begin(self) -> None:
        self.is_open = False
        self.journal = StreamJournal(self._shared.config, self._shared.counts, self._shared.token)
        self.unsent: list[tuple[str, Result]] = []
        self._unannounced: list[tuple[str, Result]] = []
        self._ticked_s, self._deaf_s = -math.inf, time.monotonic()
        self._position, self._position_s = 0, -math.inf
        self._current_s, self._clock_ahead_s = time.time(), 0.0

    def _note(self, error: Exception) -> None:
        """Unless the cluster merely failed to answer, what is in memory is not to be trusted."""
        expected = isinstance(error, ClusterError)
        problem = str(error) if expected else f"Partition {self.number} failed: {error!r}."
        if problem != self.problem:
            log.warning("Partition %d: %s", self.number, error, exc_info=not expected)
        self.problem, self._deaf_s = problem, time.monotonic()
        if isinstance(error, ConflictError) or not expected:
            self._begin()

    async def _open(self) -> None:
        shared = self._shared
        await self._checkpoints.claim(shared.leases.worker, lambda: shared.leases.hold(self.number))
        self._position, saved = await self._checkpoints.load()
        last = (await shared.cluster.api(f"STREAM.INFO.{stream_of(self.number)}"))["state"]["last_seq"]
        await shared.estimation.run(self.journal.restore, self._position, saved, last)
        self.is_open = True
        shared.counts.totals["takeovers"] += 1
        behind = last - self.journal.sequence
        log.info("Took partition %d: %d packs, %d messages to read.", self.number, len(saved), behind)

    async def _turn(self) -> None:
        has_room = len(self.unsent) < MOST_UNSENT
        if has_room:
            await self._read()
        await self._write_out(self._shared.config.nats_checkpoint_s)
        if not (has_room and self.waiting):
            await asyncio.sleep(DEFERRED_POLL_S if self.journal.packs.deferred else POLL_S)

    async def _read(self) -> None:
        messages, self.waiting = await self._shared.cluster.read(
            stream_of(self.number), self.journal.sequence
        )
        now_s = time.time()
        if messages:
            self._clock_ahead_s = messages[-1].time_s - now_s
        stream_now_s = now_s + self._clock_ahead_s
        if messages or self.journal.packs.unworked:
            self._hold(await self._shared.estimation.run(self.journal.work, messages, stream_now_s))
        self._current_s, clock_s = stream_now_s if self.waiting else now_s, time.monotonic()
        # A backlog may hold a command that has yet to end a reminder, or samples that end a silence.
        if not self.waiting and clock_s - self._ticked_s >= TICK_S:
            self._ticked_s = clock_s
            self._hold(await self._shared.estimation.run(self.journal.tick, now_s, clock_s - self._deaf_s))

    def _hold(self, results: PackResults) -> None:
        self.unsent += results
        self._unannounced += [one for one in results if isinstance(one[1], Alert | Event | Notice)]

    async def _write_out(self, age_s: float) -> None:
        """Results, and then the packs that have had changes for `age_s`."""
        if not (self.is_open and self._is_owner()):
            return
        await self._announce()
        if not self.unsent or await self._shared.sink.send(self.unsent, self._is_owner):
            self.unsent = []
        await self._answer()
        if self.unsent:
            return
        due = self.journal.due(age_s)[: CHECKPOINTS_AT_ONCE if age_s else None]
        for start in range(0, len(due), CHECKPOINTS_AT_ONCE):
            await self._save(due[start : start + CHECKPOINTS_AT_ONCE])
        position, now_s = self.journal.position, time.monotonic()
        if position != self._position and now_s - self._position_s >= min(POSITION_INTERVAL_S, age_s):
            await self._checkpoints.save_position(position)
            self._position, self._position_s = position, now_s

    async def _announce(self) -> None:
        if not (results := self._unannounced):
            return
        for pack, result in results:
            if isinstance(result, Notice):
                await self._shared.notices.add(pack, result)
        if messages := announcements(results):
            await self._shared.cluster.announce(
                [(topics.subject_of(p, leaf), text) for p, leaf, text in messages]
            )
        self._unannounced = []
        for pack, result in results:
            log_result(pack, result)

    async def _answer(self) -> None:
        """After InfluxDB has had its turn, so that whoever reads there next sees what the command did."""
        cluster, outcome = self._shared.cluster, self.journal.outcome
        while outcome.onward:
            command = outcome.onward[0]
            try:
                await cluster.store_command(
                    command.pack, self.journal.dispatcher.signed(command, time.time())
                )
            except CommandError as error:
                outcome.answers.append(Answer(id=command.id, pack=command.pack, ok=False, message=str(error)))
            del outcome.onward[0]
        if answers := outcome.answers:
            texts = [
                (topics.subject_of(one.pack, topics.ANSWER), one.model_dump_json().encode())
                for one in answers
            ]
            await cluster.announce(texts)
            answers.clear()

    async def _save(self, names: list[str]) -> None:
        for name, checkpoint in (await self._shared.estimation.run(self.journal.checkpoints, names)).items():
            await self._checkpoints.save(name, checkpoint)
            self.journal.mark_saved(name)
            self._shared.counts.totals.update(checkpoints=1, checkpoint_bytes=len(checkpoint.state))

    def _is_owner(self) -> bool:
        return self._shared.leases.holds(self.number)
