"""Carries out an operator's commands on the packs of a registry, the same way in every role."""

import logging
import math
from dataclasses import dataclass, field

from cell_agent.errors import PackwatchError
from gateway.config.commands import TOKEN_VARIABLE
from gateway.config.pack import PackSettings
from gateway.pack.attention import Attention
from gateway.pack.diary import Diary
from gateway.pack.live import LivePack
from gateway.pack.monitor import Monitor
from gateway.pack.registry import Registry
from gateway.wire.commands import (
    VALID_S,
    Answer,
    Command,
    CommandError,
    decode_command,
    encode_command,
    is_signed,
    state_from,
    state_text,
)
from gateway.wire.events import Event
from gateway.wire.message import Message
from gateway.wire.results import Result
from gateway.wire.samples import Refusal
from gateway.wire.times import duration_text

log = logging.getLogger(__name__)

YOUNG_S = 7 * 86_400
"""A pack that took over from another no longer ago is that pack under a new id, if the operator says so."""


@dataclass(slots=True)
class Outcome:
    """What the role has to store and send. The packs in `Registry.unjournalled` need a checkpoint too."""

    results: list[tuple[str, Result]] = field(default_factory=list)
    answers: list[Answer] = field(default_factory=list)
    onward: list[Command] = field(default_factory=list)
    """To be dated, signed and given to the process that has their pack."""
    renamed: list[tuple[str, str]] = field(default_factory=list)
    """The former id and the new one."""
    forgotten: list[str] = field(default_factory=list)


class Dispatcher:
    """The caller has let the packs advance, so that a command follows all input that came before it."""

    def __init__(self, packs: Registry, token: str | None) -> None:
        self._packs, self._token = packs, token

    def receive(self, name: str, message: Message, outcome: Outcome) -> None:
        """Adds to `outcome`."""
        command, words, is_done = None, "", False
        try:
            command = decode_command(message.payload)
            self._check(name, command, message)
            words, is_done = self._carry_out(command, message.arrived_s, outcome), True
        except PackwatchError as error:
            words = str(error)
            self._packs.refuse(name, Refusal("bad_command", words.rstrip(".")))
        except Exception as error:
            words = f"The service failed on it: {error!r}. Its log has the traceback."
            log.exception("%s: a command failed.", name)
        if command and words:
            outcome.answers.append(Answer(id=command.id, pack=command.pack, ok=is_done, message=words))

    def signed(self, command: Command, now_s: float) -> bytes:
        return encode_command(command.model_copy(update={"issued_s": now_s}), str(self._token))

    def _check(self, name: str, command: Command, message: Message) -> None:
        if self._token is None:
            raise CommandError(
                f"This service has no token, so it takes no commands. Give it {TOKEN_VARIABLE}."
            )
        if not is_signed(message.payload, self._token):
            raise CommandError(
                f"The command is not signed with this service's token. Give both the same {TOKEN_VARIABLE}."
            )
        if command.pack != name:
            raise CommandError(f"The command is about {command.pack}, and came on the topic of another pack.")
        if message.retained:
            raise CommandError("A command must not be retained.")
        age_s = message.arrived_s - command.issued_s
        # An agent that was away has to follow its manager all the same.
        if abs(age_s) > VALID_S and self._packs.stage.judges:
            raise CommandError(
                f"The command is dated {duration_text(abs(age_s))} {'before' if age_s > 0 else 'after'} it "
                "arrived. Give it again, and if that does not help, check the clocks."
            )

    def _carry_out(self, command: Command, now_s: float, outcome: Outcome) -> str:
        """Returns the answer, unless that is for another step or another process to give."""
        packs, name, action = self._packs, command.pack, command.action
        pack = packs.find(name)
        if not packs.stage.judges:
            if pack and action == "replaced" and not pack.has_done(command):
                pack.obey(command, now_s)
                packs.unjournalled.add(name)
            return ""
        if pack and pack.has_done(command):
            return "" if action == "adopt" else "That is done already."
        if action == "adopt":
            return self._adopt(command, now_s, outcome)
        if pack is None:
            if action == "forget":  # a crash may have cut an earlier one short, before the broker heard of it
                outcome.forgotten.append(name)
            if action == "vacate":
                return ""
            raise CommandError(f"No pack is named {name}. `packwatch pack list` names them all.")
        if action == "cell_file":
            return pack.part(Monitor).cell_file()
        if action == "rename":
            return self._hand_over(pack, command, outcome)
        if action in ("forget", "vacate"):
            return self._remove(pack, command, now_s, outcome)
        if name not in packs.by_name:
            raise CommandError(f"{name} is no longer watched. It can be exported, renamed or forgotten.")
        results = pack.obey(command, now_s)
        packs.unjournalled.add(name)
        outcome.results += [(name, result) for result in results]
        return " ".join(result.text for result in results if isinstance(result, Event))

    def _remove(self, pack: LivePack, command: Command, now_s: float, outcome: Outcome) -> str:
        name, to = pack.name, command.to if command.action == "vacate" else None
        results = pack.retire(f"Renamed to {to}." if to else "Retired.", command.note, now_s)
        outcome.results += [(name, result) for result in results]
        outcome.forgotten.append(name)
        self._packs.remove(name)
        config = self._packs.config
        if to is None:
            named = " The config still names it." * (name in config.named_packs())
            return f"{name} is forgotten. It returns as a new pack if it sends again.{named}"
        step = f"Now send its samples under {to}: any under {name} start a new pack."
        if name in config.named_packs() and to not in config.named_packs():
            step = f"Now rename it in the config too, and restart: samples of {name} start a new pack."
        return f"{name} is now {to}. {step}"

    def _hand_over(self, pack: LivePack, command: Command, outcome: Outcome) -> str:
        if command.to == pack.name:
            raise CommandError(f"{pack.name} has that id already.")
        state = state_text(pack.state())
        step = {"action": "adopt", "pack": command.to, "former": pack.name, "state": state}
        outcome.onward.append(command.model_copy(update=step))
        return ""

    def _adopt(self, command: Command, now_s: float, outcome: Outcome) -> str:
        packs, name, former = self._packs, command.pack, str(command.former)
        tables = packs.config.packs
        pack = packs.new(name, packs.config.for_pack(name if name in tables else former))
        if former in tables and name in tables and _cell_keys(tables[former]) != _cell_keys(tables[name]):
            raise CommandError(
                f"The config gives {name} other cells than {former}, so what was learned would be lost. "
                "Make the two tables agree, and restart."
            )
        pack.restore(state_from(command.state))
        results: list[Result] = []
        if young := packs.find(name):
            since_s, last_s = young.part(Diary).since_s, young.guard.time_s or -math.inf
            if since_s < max(pack.guard.time_s or -math.inf, last_s - YOUNG_S):
                raise CommandError(
                    f"Another pack is named {name}, and has a history of its own. "
                    "Choose another id, or forget that pack first."
                )
            results += young.retire("", "", now_s)[1:]
        time_s = max(one.next_time_s(now_s) for one in (pack, young) if one)
        results += [Event("renamed", time_s, now_s, f"Renamed from {former}.", note=command.note)]
        results += [*pack.open_alerts(), *pack.part(Attention).restate(time_s)]
        results += pack.part(Monitor).report_at(time_s)
        pack.note_done(command)
        packs.install(pack)
        outcome.results += [(name, result) for result in results]
        outcome.renamed.append((former, name))
        outcome.onward.append(command.model_copy(update={"action": "vacate", "pack": former, "state": ""}))
        return ""


def _cell_keys(settings: PackSettings) -> tuple[object, ...]:
    return settings.cell, settings.capacity_ah, settings.cells_in_parallel
