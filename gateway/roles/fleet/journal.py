"""The packs of one partition, and how far into its stream each is saved. It has no socket."""

import logging
import math
import time
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from gateway.config.model import Config
from gateway.pack.commands import Dispatcher, Outcome
from gateway.pack.registry import Registry
from gateway.pack.stages import WHOLE_FROM_STREAM
from gateway.roles.fleet.checkpoints import Checkpoint
from gateway.roles.fleet.cluster import Stored
from gateway.roles.fleet.streams import address_of
from gateway.store.codec import decode_result, decode_state, encode_result, encode_state
from gateway.wire import topics
from gateway.wire.days import Day
from gateway.wire.message import Message
from gateway.wire.results import PackResults, Result
from gateway.wire.samples import Refusal

log = logging.getLogger(__name__)

TOTALS = ("messages", "expired_messages", "checkpoints", "checkpoint_bytes", "takeovers")


@dataclass(slots=True)
class Counts:
    """Of one worker since its start. What it works through again after a takeover counts too."""

    totals: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(TOTALS, 0)))
    samples: Counter[str] = field(default_factory=Counter)
    refused: Counter[str] = field(default_factory=Counter)


class _Change(NamedTuple):
    """A pack's first since its checkpoint."""

    sequence: int
    at_s: float


class StreamJournal:
    """The stream is the journal: checkpoints and the messages after `position` bring the packs back."""

    def __init__(self, config: Config, counts: Counts, token: str | None = None) -> None:
        self.packs = Registry(config, WHOLE_FROM_STREAM)
        self.packs.refused, self._counts = counts.refused, counts
        self.sequence = 0
        """Of the last message worked through."""
        self._restored_at: dict[str, int] = {}
        self._changes: dict[str, _Change] = {}
        """In the order in which they fall due."""
        self._urgent: set[str] = set()
        """Those of them that are due now."""
        self.dispatcher, self.outcome = Dispatcher(self.packs, token), Outcome()
        """Whoever sends its answers and onward commands removes them."""

    @property
    def position(self) -> int:
        """Checkpoints cover all messages up to this one."""
        return min((change.sequence - 1 for change in self._changes.values()), default=self.sequence)

    def restore(self, position: int, checkpoints: dict[str, Checkpoint], last_sequence: int) -> None:
        """`last_sequence` is the stream's. If it is behind what was saved, the stream is a new one."""
        is_new_stream = max([position, *(saved.sequence for saved in checkpoints.values())]) > last_sequence
        if is_new_stream:
            log.warning("A stream is shorter than its checkpoints say, so it is read from its start.")
        self.sequence = 0 if is_new_stream else position
        for name, saved in checkpoints.items():
            with self.packs.resuming(name, is_checkpoint=True) if saved.state else nullcontext() as pack:
                if pack:
                    pack.restore(decode_state(saved.state))
                if is_new_stream:
                    self._changes[name] = _Change(1, -math.inf)
                else:
                    self._restored_at[name] = saved.sequence

    def work(self, messages: list[Stored], now_s: float) -> PackResults:
        """`now_s` is by the clock of the messages' times."""
        before = {name: self._outcomes(name) for name in self.packs.unworked}
        results: list[tuple[str, Result]] = []
        for stored in messages:
            self._move_to(stored.sequence)
            if not (address := address_of(stored)):
                continue
            name, leaf = address
            if stored.sequence <= self._restored_at.get(name, 0):
                continue
            if leaf == topics.COMMAND:
                results += self._counted(self.packs.catch_up(name), before) + self._obey(name, stored)
                before = {name: self._outcomes(name) for name in self.packs.unworked}
            else:
                if name not in before:
                    before[name] = self._outcomes(name)
                self._take(name, leaf, stored)
        results += self._counted(self.packs.advance(now_s, may_defer=True), before)
        # An outbox rounds a day twice, and InfluxDB is to get the digits that `packwatch run` sends.
        return [(name, decode_result(encode_result(r)) if isinstance(r, Day) else r) for name, r in results]

    def tick(self, now_s: float, listening_s: float) -> PackResults:
        results = self.packs.tick(now_s, listening_s)
        self._note_urgent(self.sequence + 1)
        return results

    def due(self, age_s: float) -> list[str]:
        """The packs that have had changes for so long, or any by a command or the clock."""
        since_s = time.monotonic() - age_s
        old = takewhile(lambda name: self._changes[name].at_s <= since_s, self._changes)
        return list(dict.fromkeys([*self._urgent, *old]))

    def checkpoints(self, names: list[str]) -> dict[str, Checkpoint]:
        """A pack that fails to give one stays unsaved, and goes to the end of the queue."""
        taken = {}
        for name in names:
            with self.packs.contained(name):
                pack = self.packs.by_name.get(name)
                taken[name] = Checkpoint(self.sequence, encode_state(pack.state()) if pack else b"")
            self._urgent.discard(name)
            if name not in taken:
                self._changes[name] = _Change(self._changes.pop(name).sequence, time.monotonic())
        return taken

    def mark_saved(self, name: str) -> None:
        del self._changes[name]

    def _counted(
        self, results: list[tuple[str, Result]], before: dict[str, dict[str, int]]
    ) -> list[tuple[str, Result]]:
        """Packs that had only a backlog to work through have changed too."""
        for name, _ in results:
            self._changes.setdefault(name, _Change(self.sequence + 1, time.monotonic()))
        for name, outcomes in before.items():
            for outcome, count in self._outcomes(name).items():
                self._counts.samples[outcome] += count - outcomes.get(outcome, 0)
        return results

    def _obey(self, name: str, stored: Stored) -> list[tuple[str, Result]]:
        self._counts.totals["messages"] += 1
        outcome, was_known = Outcome(), name in self.packs.by_name
        self.dispatcher.receive(name, Message(stored.subject, stored.payload, stored.time_s), outcome)
        self.outcome.answers += outcome.answers
        self.outcome.onward += outcome.onward
        self.packs.unjournalled.update(outcome.forgotten if was_known else ())
        self._note_urgent(stored.sequence)
        return outcome.results

    def _note_urgent(self, sequence: int) -> None:
        names, self.packs.unjournalled = self.packs.unjournalled, set()
        self._urgent |= names
        for name in names:
            self._changes.setdefault(name, _Change(sequence, time.monotonic()))

    def _move_to(self, sequence: int) -> None:
        if self.sequence and (missing := sequence - self.sequence - 1):
            self._counts.totals["expired_messages"] += missing
            log.error("%d messages had left their stream before any worker read them.", missing)
        self.sequence = sequence

    def _take(self, name: str, leaf: str, stored: Stored) -> None:
        self._counts.totals["messages"] += 1
        if not self.packs.takes(leaf):
            self.packs.refuse(name, Refusal("bad_topic", f"{leaf!r:.80} is no topic for samples"))
        elif stored.payload:
            self.packs.receive(name, leaf, Message(stored.subject, stored.payload, stored.time_s))
            if name in self.packs.by_name and name not in self._changes:
                self._changes[name] = _Change(stored.sequence, time.monotonic())

    def _outcomes(self, name: str) -> dict[str, int]:
        pack = self.packs.by_name.get(name)
        return pack.outcomes if pack else {}
