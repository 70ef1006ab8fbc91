"""All the packs of a process or a partition: which are let in, and which have work or news."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from cell_agent.errors import NewerStateError, PackwatchError, StateError
from cell_agent.samples import Samples
from gateway.config.model import Config, PackConfig
from gateway.pack.intake import SampleIntake
from gateway.pack.live import LivePack, Stage
from gateway.wire import topics
from gateway.wire.message import Message
from gateway.wire.progress import Progress, Refused
from gateway.wire.results import Result
from gateway.wire.samples import Refusal

log = logging.getLogger(__name__)

REFUSALS_REMEMBERED = 256
REFUSALS_IN_A_ROW = 10
"""After so many, the input of a pack that did work is in doubt."""
REFUSED_PACKS_SHOWN = 10
STARTS_PER_TURN = 8
"""A new pack's first sample takes as long as twenty later ones, and a whole fleet may come at once."""


class Registry:
    """Belongs to one thread. A failure in one pack is logged and counted, and never reaches the others."""

    def __init__(self, config: Config, stage: Stage) -> None:
        self.by_name: dict[str, LivePack] = {}
        self.shelved: dict[str, LivePack] = {}
        """Those that have saved state, and are beyond --max-packs."""
        self.refused: Counter[str] = Counter()
        """By reason."""
        self.last_refusal: dict[str, Refused] = {}
        """Of the packs that most recently sent a message of no use."""
        self.unworked: set[str] = set()
        """The packs that `advance` has something to do for."""
        self.deferred: set[str] = set()
        """Those of them that hold rows back for a calibration or a start, which may come at any moment."""
        self.changed: set[str] = set()
        """The packs that have had input. Whoever saves them clears this, and `unjournalled`."""
        self.unjournalled: set[str] = set()
        """Those that only a checkpoint can save: a command or the clock changed them, or input failed."""
        self.config, self.stage = config, stage
        self._named = set(config.named_packs())
        self._detail = ""
        self._refusals_in_a_row: dict[str, int] = {}
        self._doubted: set[str] = set()
        self._starts = 0

    def takes(self, leaf: str) -> bool:
        return topics.filter_of(leaf) in self.stage.leaves

    def receive(self, name: str, leaf: str, message: Message) -> bool:
        """Returns whether the message was of use. A pack is let in by the first one that is."""
        if refusal := self._objection(name, message):
            self.refuse(name, refusal)
        else:
            try:  # `contained` would cost a tenth of all this
                pack = self.by_name.get(name) or self.new(name)
                if pack.receive(leaf, message):
                    self._note_input(pack)
                    self._refusals_in_a_row.pop(name, None)
                    return True
            except Exception as error:
                self._note_failure(name, error)
        if topics.is_pack_id(name):
            self.last_refusal.pop(name, None)
            self.last_refusal[name] = Refused(message=zlib.crc32(message.payload), reason=self._detail)
            if leaf != topics.CALIBRATION:
                self._refusals_in_a_row[name] = self._refusals_in_a_row.get(name, 0) + 1
            if len(self.last_refusal) > REFUSALS_REMEMBERED:
                del self.last_refusal[oldest := next(iter(self.last_refusal))]
                self._refusals_in_a_row.pop(oldest, None)
        return False

    def wholly_refused(self) -> dict[str, str]:
        """A sentence for each pack of which no message is of use. Any thread may ask."""
        return {
            name: f"Every message of {name} is refused: {refused.reason}. Correct its sender or the settings."
            for name, count in self._refusals_in_a_row.copy().items()
            if (refused := self.last_refusal.get(name))
            and (count >= REFUSALS_IN_A_ROW or name not in self.by_name)
        }

    def refusal_notes(self) -> list[str]:
        notes = list(self.wholly_refused().values())
        rest = len(notes) - REFUSED_PACKS_SHOWN
        return notes[:REFUSED_PACKS_SHOWN] + [f"So are those of {rest} more packs: see the log."] * (rest > 0)

    def doubt(self, conflicts: dict[str, str]) -> list[tuple[str, Result]]:
        """Bring to the verdicts what keeps samples away: refusals, and the `conflicts` of live sources."""
        reasons, results = self.wholly_refused() | conflicts, []
        for name in (reasons.keys() | self._doubted) & self.by_name.keys():
            if name not in reasons or name not in self._doubted:  # so a changing detail makes no flood
                results += [(name, result) for result in self.by_name[name].doubt(reasons.get(name))]
        self._doubted = reasons.keys() & self.by_name.keys()
        return results

    def add(self, name: str, samples: Samples) -> None:
        """Rows from the live source of a pack that the config names."""
        with self.contained(name):
            if (pack := self._pack(name)).part(SampleIntake).add(samples):
                self._note_input(pack)

    def advance(self, now_s: float | None, may_defer: bool = False) -> list[tuple[str, Result]]:
        """Work through all input. `now_s` is None while no message can arrive.

        With `may_defer`, a pack that would have to wait for its refit is left for a later call. So are new
        packs beyond the first few, unless a reading passes a limit.
        """
        names, self.unworked, self.deferred, self._starts = self.unworked, set(), set(), 0
        return [one for name in names for one in self._advance(name, now_s, may_defer)]

    def catch_up(self, name: str) -> list[tuple[str, Result]]:
        """Work through all input, and wait for no refit but this pack's: a command about it is to follow."""
        results = self.advance(None, may_defer=True)
        if name in self.deferred:
            self.deferred.remove(name)
            results += self._advance(name, None, may_defer=False)
        return results

    def tick(self, now_s: float, listening_s: float) -> list[tuple[str, Result]]:
        """What the passing of time alone leads to."""
        results = []
        for name, pack in self.by_name.items():
            try:
                results += [(name, result) for result in pack.tick(now_s, listening_s)]
            except Exception:
                log.exception("%s: its reminders failed.", name)
        self.unjournalled.update(name for name, _ in results)
        return results

    def find(self, name: str) -> LivePack | None:
        return self.by_name.get(name) or self.shelved.get(name)

    def new(self, name: str, settings: PackConfig | None = None) -> LivePack:
        return LivePack(
            name, self.config, self.stage, partial(self.refuse, name), settings, self._claim_start
        )

    def install(self, pack: LivePack) -> None:
        self._note_input(pack)
        self.unjournalled.add(pack.name)

    def remove(self, name: str) -> None:
        for table in (self.by_name, self.shelved, self.last_refusal, self._refusals_in_a_row):
            table.pop(name, None)
        for names in (self.unworked, self.deferred, self.changed, self.unjournalled):
            names.discard(name)

    def progress(self, name: str, undelivered: int) -> Progress:
        pack = self.by_name.get(name)
        return Progress(
            pack=name,
            time=pack.guard.time_s if pack else None,
            samples=pack.outcomes if pack else {},
            last_message=pack.last_message if pack else None,
            undelivered=undelivered,
            refused=self.last_refusal.get(name),
        )

    def refuse(self, name: str, refusal: Refusal) -> None:
        self.refused[refusal.reason] += 1
        self._detail = refusal.detail
        shown = name if topics.is_pack_id(name) else f"{name!r:.80}"
        log.warning("%s: refused input: %s.", shown, refusal.detail, extra={"kind": refusal.reason})

    def shelve_beyond_limit(self) -> None:
        for name in [name for name in self.by_name if name not in self._named][self.config.max_packs :]:
            log.warning("%s is no longer watched, since it is beyond --max-packs.", name)
            self.unworked.discard(name)
            self.deferred.discard(name)
            self.shelved[name] = self.by_name.pop(name)

    @contextmanager
    def resuming(self, name: str, is_checkpoint: bool) -> Iterator[LivePack]:
        """The pack, to be given saved state. Damage costs only that; a newer release's stops the start."""
        try:
            yield self._pack(name)
        except NewerStateError as error:
            raise NewerStateError(
                f"The state of {name} was saved by a newer release, and is left untouched: {error}. "
                "Go back to that release or a later one."
            ) from None
        except (StateError, LookupError, ValueError, TypeError) as error:
            if is_checkpoint:
                log.error("%s: its checkpoint cannot be used (%s), so it starts afresh.", name, error)
                self.by_name[name] = self.new(name)
            else:
                log.error("%s: some of its journal cannot be used (%s), and is left out.", name, error)
        self.unworked.add(name)

    @contextmanager
    def contained(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._note_failure(name, error)

    def _note_failure(self, name: str, error: Exception) -> None:
        self.refused["internal_error"] += 1
        self._detail = f"the service failed on it: {error}"
        if name in self.by_name:
            self.unjournalled.add(name)
        log.error("%s: some input is lost: %s", name, error, exc_info=not isinstance(error, PackwatchError))

    def _advance(self, name: str, now_s: float | None, may_defer: bool) -> list[tuple[str, Result]]:
        pack, results = self.by_name[name], []
        rows = pack.guard.kept_rows
        with self.contained(name):
            results = [(name, result) for result in pack.advance(now_s, may_defer)]
        if pack.waits:
            self.unworked.add(name)
            if pack.backlog:
                self.deferred.add(name)
        if results or pack.guard.kept_rows != rows:
            self.changed.add(name)
        return results

    def _claim_start(self) -> bool:
        self._starts += 1
        return self._starts <= STARTS_PER_TURN

    def _objection(self, name: str, message: Message) -> Refusal | None:
        size_mb, limit_mb = len(message.payload) / 1e6, self.config.max_message_mb
        if name not in self.by_name and name not in self._named:
            if not topics.is_pack_id(name):
                return Refusal("bad_pack_id", "a pack id is up to 64 letters, digits, '-' or '_'")
            unnamed = len(self.by_name) - len(self._named & self.by_name.keys())
            if unnamed >= self.config.max_packs or name in self.shelved:
                detail = f"the config does not name this pack, and --max-packs is {self.config.max_packs}"
                return Refusal("too_many_packs", detail)
        if size_mb > limit_mb:
            return Refusal("too_large", f"it has {size_mb:.3g} MB, and --max-message-mb is {limit_mb:g}")
        return None

    def _pack(self, name: str) -> LivePack:
        if name not in self.by_name:
            self.by_name[name] = self.new(name)
        return self.by_name[name]

    def _note_input(self, pack: LivePack) -> None:
        self.by_name[pack.name] = pack
        self.shelved.pop(pack.name, None)
        self.unworked.add(pack.name)
        self.changed.add(pack.name)
