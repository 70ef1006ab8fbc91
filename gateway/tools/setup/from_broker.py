"""Drafts a table for each pack that is heard on a broker."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.config.log import MappingSettings
from gateway.config.model import Config
from gateway.config.signal_roles import CURRENT_ROLES
from gateway.errors import ConfigError, InputError, ServiceError
from gateway.mqtt.client import Connection
from gateway.signals.channels import Signal
from gateway.signals.detect import detect
from gateway.signals.families import JOINT
from gateway.signals.pattern import NamePattern
from gateway.signals.refusals import listing
from gateway.signals.tally import Tally
from gateway.sources.bridges.bridge import BRIDGE_ROLES, Bridge, built_in, filled, load_bridge
from gateway.sources.bridges.claims import Claims
from gateway.sources.bridges.device import LONGEST_NAME, Device, Reading
from gateway.sources.bridges.payload import LARGEST_BYTES, values_in
from gateway.sources.bridges.roster import Roster
from gateway.tools.setup.config_text import toml_line
from gateway.tools.setup.draft import NO_PROBE, Entry, PackDraft, pack_id
from gateway.wire import topics
from gateway.wire.message import Message
from gateway.wire.samples import parse_samples

MOST_TOPICS = 20_000
MOST_BYTES = 50_000_000
MOST_SIGNALS = 5000
FIRST_CHOICES = ("esphome-jk-bms",)
"""Where sister bridges fit alike, and the prefix names no make: the one that knows all their names."""
ALL_TOPICS = ("+", "+/+/#")
"""The same as #, which EMQX as it ships refuses to all but its own machine."""
SHORT_LISTEN = "So many were heard, but the listening may have been too short for a whole round."


@dataclass(slots=True)
class Traffic:
    messages: dict[str, Message] = field(default_factory=dict)
    """The last of each topic, with the time at which the topic was first heard live."""
    ended_s: float = 0.0
    size: int = 0

    def add(self, message: Message) -> None:
        before = self.messages.get(message.topic)
        if len(message.payload) > LARGEST_BYTES or len(message.topic) > LONGEST_NAME:
            return
        if before is None and (len(self.messages) >= MOST_TOPICS or self.size >= MOST_BYTES):
            return
        self.size += len(message.payload) - (len(before.payload) if before else 0)
        is_repeat = before is not None and not before.retained
        self.messages[message.topic] = (
            message._replace(arrived_s=before.arrived_s) if before and is_repeat else message
        )


def listen(config: Config, listen_s: float, filters: Sequence[str] = ()) -> Traffic:
    """To all topics unless `filters` says which."""
    if not filters:
        with suppress(_ForbiddenError):
            return _listen(config, listen_s, ["#"])
    try:
        return _listen(config, listen_s, filters or ALL_TOPICS)
    except _ForbiddenError as error:
        raise ServiceError(f"{error} Or name topics that it allows, as in --topic 'shed/#'.") from None


class _ForbiddenError(ServiceError):
    """The broker took the login, and refused a subscription."""


def _listen(config: Config, listen_s: float, filters: Sequence[str]) -> Traffic:
    """It publishes only the keep-alive of a device that announces itself and waits to be asked."""
    askable = [(NamePattern(b.announced_on), b) for b in map(load_bridge, built_in()) if b.announced_on]
    traffic, deadline_s = Traffic(), time.monotonic() + listen_s
    with Connection(config, filters) as connection:
        if connection.problem:
            raise _ForbiddenError(connection.problem)
        while (left_s := deadline_s - time.monotonic()) > 0:
            for message in connection.receive(min(left_s, 1)):
                is_new = message.topic not in traffic.messages
                traffic.add(message)
                for pattern, bridge in askable if is_new and message.topic in traffic.messages else ():
                    if pattern.match(message.topic) is not None:
                        ask = bridge.keep_alive[0]
                        connection.publish(filled(ask.topic, message.topic), ask.payload.encode(), qos=0)
    traffic.ended_s = time.time()
    return traffic


@dataclass(frozen=True, slots=True)
class _Match:
    """What one bridge makes of the topics under one prefix."""

    draft: PackDraft
    prefix: str
    topics: set[str]
    """Those of the cells and the current."""
    is_pack: bool
    is_shunt: bool
    merit: tuple[int, ...]


def from_traffic(traffic: Traffic, config: Config) -> list[PackDraft]:
    drafts, prefixes, shunts = _own_packs(traffic, config), [topics.ROOT], []
    matches = [match for name in built_in() for match in _matches(name, traffic)]
    explained: set[str] = set()
    for match in sorted(matches, key=lambda match: match.merit, reverse=True):
        if explained & match.topics:  # sister bridges share their topics
            continue
        explained |= match.topics
        if match.is_pack:
            drafts.append(match.draft)
            prefixes.append(match.prefix.partition("/")[0])
        elif match.is_shunt:
            shunts.append(match.draft.entries["bridge"].value)
    drafts += _unknown_devices(traffic, prefixes)
    if not drafts:
        heard = listing(sorted({topic.partition("/")[0] + "/..." for topic in traffic.messages}))
        raise InputError(
            f"Heard no cell voltages on {config.broker}, "
            + (f"among {heard}. " if heard else "nor anything else. ")
            + "Some bridges send only once a minute: try --listen-s 70. For another device, see docs/rack.md."
        )
    taken: set[str] = set()
    for draft in drafts:
        stem, count = draft.name, 1
        while draft.name in taken:
            draft.name = f"{stem}-{(count := count + 1)}"
        taken.add(draft.name)
        if shunts and "bridge" in draft.entries:
            comment = f"To take the current from another device. Heard: {listing(shunts)}"
            draft.entries["current_bridge"] = Entry(shunts[0], comment, active=False)
    return drafts


def _own_packs(traffic: Traffic, config: Config) -> list[PackDraft]:
    drafts: dict[str, PackDraft] = {}
    for topic, message in traffic.messages.items():
        pack, leaf = topics.parse(topic) or ("", "")
        if topics.is_pack_id(pack) and leaf.endswith(topics.SAMPLES):
            draft = drafts.setdefault(
                pack, PackDraft(pack, [f"sends to packwatch's own topics, as {topic}"], name_is_fixed=True)
            )
            if leaf == topics.SAMPLES:
                for block in parse_samples(message.payload, message.arrived_s, config.max_cells)[0]:
                    draft.set_series(block.cells)
    return list(drafts.values())


def _prefixes(bridge: Bridge, traffic: Traffic) -> list[str]:
    """What is left of each topic that ends as one of the bridge's cells or its current does."""
    found = set()
    for role in ("voltage", *CURRENT_ROLES):
        for name in bridge.column.get(role, ()):
            ending = name.partition("#")[0].replace("{prefix}", "*")
            pattern, levels = NamePattern(ending), ending.count("/") + 1
            for topic in traffic.messages:
                prefix, *rest = topic.rsplit("/", levels)
                if prefix and len(rest) == levels and pattern.match("/".join(rest)) is not None:
                    found.add(prefix)
    return sorted(prefix for prefix in found if prefix.isprintable() and "*" not in prefix)


def _matches(name: str, traffic: Traffic) -> list[_Match]:
    """One for each prefix, and for each BMS where a node has several."""
    bridge, matches = load_bridge(name), []
    for prefix in _prefixes(bridge, traffic):
        with suppress(ConfigError):  # the prefix is too short for this bridge
            devices = _heard(Device(bridge, prefix, Tally()), traffic)[0].devices
            choices: Sequence[str | None] = devices if len(devices) > 1 else [None]
            matches += [_match(name, bridge.for_device(one), prefix, one, traffic) for one in choices]
    return matches


def _heard(device: Device, traffic: Traffic) -> tuple[Claims, list[tuple[Message, Reading]]]:
    claims, heard = Claims(), []
    below = (message for topic, message in traffic.messages.items() if topic.startswith(device.prefix))
    for message in sorted(below, key=lambda message: message.arrived_s):
        for reading in device.read(message._replace(retained=False, redelivered=False)):
            claims.notice(reading._replace(time_s=0))
            heard.append((message, reading))
    return claims, [
        (message, reading) for message, reading in heard if claims.admits(reading._replace(time_s=0))
    ]


def _match(name: str, bridge: Bridge, prefix: str, device_text: str | None, traffic: Traffic) -> _Match:
    device, roster = Device(bridge, prefix, Tally()), Roster(bridge.first_cell, None)
    claims, heard = _heard(device, traffic)
    for _, reading in heard:
        roster.notice(reading)
    cells = [(message, reading) for message, reading in heard if reading.role == "voltage"]
    currents = [(message, reading) for message, reading in heard if reading.role in CURRENT_ROLES]
    last_level = prefix.rpartition("/")[2]
    draft = PackDraft(pack_id(device_text or (name if last_level.isdigit() else last_level)))
    probes = f"{roster.probes} probe{'s' * (roster.probes != 1)}"
    draft.notes.append(f"{name} under {prefix}/: {roster.cells} cells, {probes}")
    draft.entries["bridge"] = Entry(f"{name}:{prefix}", "The bridge, and the start of its topics.")
    if device_text is not None:
        draft.entries["bridge_device"] = Entry(device_text, "The start of this BMS's sensor names.")
    if roster.cells:
        is_live = not any(message.retained for message, _ in cells)
        is_whole = is_live and traffic.ended_s - roster.newcomer_s >= bridge.round_s
        draft.set_series(roster.cells, "" if is_whole else SHORT_LISTEN)
    draft.warnings += [
        f"Cannot read {quote} as a number." for quote in dict.fromkeys(device.unreadable.values())
    ]
    if conflict := claims.conflict(0):
        draft.warnings.append(conflict)
    elif not (roster.cells and currents) and not device.unreadable:
        draft.warnings.append(
            f"Heard no {'current' if roster.cells else 'cells'} from {prefix}. {bridge.hint}".strip()
        )
    if not roster.probes:
        draft.warnings.append(NO_PROBE)
    if bridge.sign_doubt:
        draft.warnings += bridge.sign_warnings
        draft.settle_sign(None, None, "The bridge does not say")
    # A bridge that sends its cells as one list does so seldom.
    is_pack = roster.cells_heard > 1 or (bool(currents) and bridge.round_s == 0)
    is_pack = is_pack or ("voltage" in device.unreadable and bool(currents))
    is_shunt = any(not device.patterns[own.role][own.rank].startswith("*") for _, own in currents)
    makes = sum(word in prefix.lower() for word in name.split("-"))
    merit = (is_pack, roster.probes > 0, makes, name in FIRST_CHOICES, -len(prefix))
    return _Match(draft, prefix, {message.topic for message, _ in cells + currents}, is_pack, is_shunt, merit)


def _unknown_devices(traffic: Traffic, known: list[str]) -> list[PackDraft]:
    """Topics are detected as a log's columns are, and what is found becomes a bridge file."""
    signals: dict[str, list[Signal]] = defaultdict(list)
    for topic, message in traffic.messages.items():
        prefix, _, rest = topic.partition("/")
        if rest and prefix not in known and topic.isprintable() and "*" not in topic:
            with suppress(ValueError):
                signals[prefix] += [
                    Signal(f"{rest}#{path}" if path else rest, typical=value, blank=math.isnan(value))
                    for path, value in values_in(message.payload).items()
                    if len(signals[prefix]) < MOST_SIGNALS and not isinstance(value, str)
                ]
    drafts = []
    for prefix, own in signals.items():
        try:
            mapping = detect(own, MappingSettings(), prefix)
        except InputError:
            continue
        if mapping.cells < 2 or JOINT in mapping.patterns["voltage"]:
            continue
        first = NamePattern(mapping.patterns["voltage"]).match(mapping.of("voltage")[0].name) or (1,)
        lines = ["# Written by packwatch init. docs/rack.md explains the keys.", "bridge_version = 1"]
        lines.append(toml_line("first_cell", min(first[-1], 1)))
        for role in (role for role in mapping.patterns if role in BRIDGE_ROLES):
            conversion = mapping.of(role)[0].conversion
            scale = conversion.scale * (100 if role == "bms_soc" else 1)  # a bridge's SOC is in percent
            lines.append(toml_line(f"column.{role}", mapping.patterns[role]))
            lines += [toml_line(f"scale.{role}", scale)] if not math.isclose(scale, 1) else []
            lines += [toml_line(f"offset.{role}", conversion.offset)] if conversion.offset else []
        notes = [f"a device that no built-in bridge knows, under {prefix}/", *mapping.describe()]
        draft = PackDraft(pack_id(prefix), notes, mapping.warnings, bridge_file="\n".join([*lines, ""]))
        draft.entries["bridge"] = Entry(f"{draft.name}-bridge.toml:{prefix}", "Check the names in this file.")
        draft.settle_sign(None, None, "The topics do not say")
        draft.warnings += [] if mapping.probes else [NO_PROBE]
        draft.set_series(mapping.cells, SHORT_LISTEN)
        drafts.append(draft)
    return drafts
