"""One live pack, composed of parts: messages in, reports and alerts out."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from cell_agent.errors import NewerStateError
from cell_agent.samples import State, nested, within
from gateway.config.model import Config, PackConfig
from gateway.pack.order import OrderGuard
from gateway.signals.cell_count import CellCount
from gateway.wire import topics
from gateway.wire.commands import Command
from gateway.wire.events import AFTER_S, Event
from gateway.wire.message import Message
from gateway.wire.results import Result, cleared, in_time_order
from gateway.wire.samples import Refusal
from pack_manager.report import Alert, PackReport

STATE_VERSION = 1
COMMANDS_REMEMBERED = 256


class Part:
    """One job in a pack. It overrides the hooks that the job needs.

    `state` and every `entry` since then, given to `restore` and `redo`, bring back the very same part.
    All parts of a pack save into one table, each under names of its own.
    """

    LEAVES: ClassVar[tuple[str, ...]] = ()
    """The topics under `packwatch/<pack>/` whose messages go to `receive`."""
    backlog = 0
    """Rows that have been taken in, and that it holds back."""

    @property
    def waits(self) -> bool:
        """Whether time alone may give `advance` something to do."""
        return False

    def receive(self, leaf: str, message: Message) -> bool:
        """Queue a message. Returns whether it held anything of use."""
        return False

    def advance(self, now_s: float | None) -> list[Result]:
        """Work through the queue. `now_s` is by the clock of arrival; None releases nothing that waits."""
        return []

    def observe(self, result: Result) -> list[Result]:
        """See each result of the pack's other hooks, in order. Returns what follows from it."""
        return []

    def obey(self, command: Command, time_s: float, now_s: float) -> list[Result]:
        """Do this part's share of a command, or raise `CommandError`. A checkpoint follows.

        `time_s` is by the pack's clock, and `now_s` by that of arrival.
        """
        return []

    def tick(self, now_s: float, listening_s: float) -> list[Result]:
        """About once a second. Input has been able to come for `listening_s`. Results bring a checkpoint."""
        return []

    def doubt(self, reason: str | None) -> list[Result]:
        """Why the pack's input cannot be used at present, with the cure. None once it can again."""
        return []

    def inherit(self, alerts: list[Alert]) -> None:
        """Keep open these stored alerts, whose checkpoint was lost."""

    def open_alerts(self) -> list[Alert]:
        return []

    def entry(self) -> State:
        """The input since the last entry or checkpoint."""
        return {}

    def redo(self, entry: State) -> None:
        """Queue an entry's input again."""

    def state(self) -> State:
        """It is called after `advance`, and covers all input so far."""
        return {}

    def restore(self, state: State) -> None:
        """The state may lack this part's names, if another role saved it."""


P = TypeVar("P", bound=Part)


class Stage(NamedTuple):
    """How much of the way from samples to reports a process goes."""

    leaves: tuple[str, ...]
    """The topics that it reads."""
    parts: Callable[["LivePack"], list[Part]]
    """Makes a pack's parts, in the order in which they advance."""
    judges: bool = True
    """Whether it keeps the packs' alerts and records, and so answers commands."""


class LivePack:
    """Holds what its parts share, and passes each call on to them."""

    def __init__(
        self,
        name: str,
        config: Config,
        stage: Stage,
        refuse: Callable[[Refusal], None],
        settings: PackConfig | None = None,
        claim_start: Callable[[], bool] = lambda: True,
    ) -> None:
        self.name, self.config, self.refuse = name, config, refuse
        self.claim_start = claim_start
        """Takes one of this turn's few starts of a new pack, if one is left."""
        self.settings = settings or config.for_pack(name)
        self.guard = OrderGuard()
        self.count = CellCount(self.settings.cells_in_series)
        self.last_message: int | None = None
        """The CRC-32 of the last message that was of use, by which a sender knows that it has arrived."""
        self.last_was_undated = False
        """Whether its arrival dated that message, which would therefore be refused if it came again."""
        self.may_defer = False
        """Whether the `advance` under way may leave rows for a later one, so as to hold up no other pack."""
        self._done: deque[str] = deque(maxlen=COMMANDS_REMEMBERED)
        self._event_s = -math.inf
        self.is_restored = False
        self.parts = stage.parts(self)
        self._readers = {leaf: part for part in self.parts for leaf in part.LEAVES}

    def part(self, kind: type[P]) -> P:
        return next(part for part in self.parts if isinstance(part, kind))

    @property
    def waits(self) -> bool:
        return any(part.waits for part in self.parts)

    @property
    def backlog(self) -> int:
        return sum(part.backlog for part in self.parts)

    @property
    def used_rows(self) -> int:
        return self.guard.kept_rows - self.backlog

    @property
    def outcomes(self) -> dict[str, int]:
        """How many samples were used, and how many met each other outcome."""
        return {"used": self.used_rows} | self.guard.counts

    def receive(self, leaf: str, message: Message) -> bool:
        return self._readers[topics.filter_of(leaf)].receive(leaf, message)

    def advance(self, now_s: float | None, may_defer: bool = False) -> list[Result]:
        self.may_defer = may_defer
        results = [result for part in self.parts for result in part.advance(now_s)]
        others = [result for result in results if not isinstance(result, PackReport)]
        reports = [result for result in results if isinstance(result, PackReport)]
        return self._observed(in_time_order(reports, others) if others else results)

    def tick(self, now_s: float, listening_s: float) -> list[Result]:
        return [result for part in self.parts for result in part.tick(now_s, listening_s)]

    def obey(self, command: Command, now_s: float) -> list[Result]:
        time_s = self.next_time_s(now_s)
        results = [result for part in self.parts for result in part.obey(command, time_s, now_s)]
        self.note_done(command)
        return self._observed(results)

    def doubt(self, reason: str | None) -> list[Result]:
        return self._observed([result for part in self.parts for result in part.doubt(reason)])

    def inherit(self, alerts: list[Alert]) -> None:
        for part in self.parts:
            part.inherit(alerts)

    def has_done(self, command: Command) -> bool:
        return command.id in self._done

    def note_done(self, command: Command) -> None:
        self._done.append(command.id)

    def retire(self, text: str, note: str, now_s: float) -> list[Result]:
        """The event, and then the end of each open alert. The pack is not to be saved afterwards."""
        time_s = self.next_time_s(now_s)
        alerts = tuple(cleared(alert, time_s) for alert in self.open_alerts())
        return self._observed([Event("retired", time_s, now_s, text, note=note, alerts=alerts), *alerts])

    def next_time_s(self, now_s: float) -> float:
        """A time for an event: just after the last sample, and after any other event since."""
        last_s = now_s if self.guard.time_s is None else self.guard.time_s
        self._event_s = (self._event_s if 0 <= self._event_s - last_s < 1 else last_s) + AFTER_S
        return self._event_s

    def open_alerts(self) -> list[Alert]:
        return [alert for part in self.parts for alert in part.open_alerts()]

    def entry(self) -> State:
        return _versioned([part.entry() for part in self.parts])

    def redo(self, entry: State) -> None:
        _check_version(entry)
        for part in self.parts:
            part.redo(entry)

    def state(self) -> State:
        own = nested("guard", self.guard.state()) | {"series": np.array(self.count.heard)}
        own |= {"commands": np.array(self._done, bytes), "event_s": np.array(self._event_s)}
        return _versioned([own, *(part.state() for part in self.parts)])

    def restore(self, state: State) -> None:
        _check_version(state)
        self.guard.restore(within(state, "guard"))
        self.is_restored = bool(self.guard.kept_rows)
        self.count.heard = int(state["series"])
        self._done.extend(done.decode() for done in state.get("commands", ()))
        self._event_s = float(state.get("event_s", -math.inf))
        for part in self.parts:
            part.restore(state)

    def _observed(self, results: Iterable[Result]) -> list[Result]:
        observed = []
        for result in results:
            observed.append(result)
            for part in self.parts:
                observed += part.observe(result)
        return observed


def _versioned(states: list[State]) -> State:
    return {"version": np.array(STATE_VERSION)} | {name: a for state in states for name, a in state.items()}


def _check_version(state: State) -> None:
    if (version := int(state["version"])) > STATE_VERSION:
        raise NewerStateError(f"it has version {version}, and this release reads {STATE_VERSION}")
