"""A BMS bridge's topics as a pack's source."""

import math
from collections import deque
from collections.abc import Container, Sequence

from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.config.signal_roles import CURRENT_ROLES, ONE_WAY_ROLES, Role
from gateway.errors import ConfigError
from gateway.signals.assembler import Assembler
from gateway.signals.candidates import CELL_VOLTS
from gateway.sources.bridges.bridge import BRIDGE_ROLES, DEVICE, choose
from gateway.sources.bridges.claims import Claims
from gateway.sources.bridges.device import Device, Reading, widest
from gateway.sources.bridges.roster import Roster
from gateway.sources.live import Source
from gateway.wire.message import Message

HELD_READINGS = 20_000
PATIENCE_S = 150.0
"""How long the first cells and the first current may take. The slower bridges send once a minute."""


class BridgeSource(Source):
    """Readings bear the time of their arrival. They are held back until the cells have been counted."""

    def __init__(self, settings: PackConfig) -> None:
        super().__init__()
        assert settings.bridge is not None
        others = tuple(role for role in BRIDGE_ROLES if role not in CURRENT_ROLES)
        if settings.current_bridge:
            parts = [(settings.bridge, others), (settings.current_bridge, CURRENT_ROLES)]
        else:
            parts = [(settings.bridge, BRIDGE_ROLES)]
        self._devices = []
        for choice, roles in parts:
            bridge, prefix = choose(choice)
            bridge = bridge.for_device(settings.bridge_device) if "voltage" in roles else bridge
            self._devices.append(Device(bridge.overridden(settings, roles), prefix, self.rejected))
        self._cell_device, self._current_device = self._devices[0], self._devices[-1]
        if "voltage" not in self._cell_device.patterns:
            raise ConfigError(f"bridge {parts[0][0]} has no column.voltage")
        if not _give_a_current(self._current_device.patterns):
            raise ConfigError(f"bridge {parts[-1][0]} has no column.current; give that, or a current_bridge")
        self.topics = widest(topic for device in self._devices for topic in device.topics)
        self._roster = Roster(self._cell_device.bridge.first_cell, settings.cells_in_series)
        self._claims = Claims()
        self.proof_s = self._cell_device.bridge.round_s
        self.warnings += self._current_device.bridge.sign_warnings
        self._latest: dict[Role, float] = {}
        """The last value of each role heard."""
        timing = self._current_device.bridge
        self._assembler = Assembler(
            0, 0, settings.sample_interval_s, timing.on_change, timing.current_lasts_s
        )
        self._held: deque[Reading] = deque(maxlen=HELD_READINGS)
        self._started_s = math.inf

    def receive(self, message: Message) -> None:
        readings = [reading for device in self._devices for reading in device.read(message)]
        for reading in readings:
            self._claims.notice(reading)
            if reading.role == "voltage":
                self._notice(reading)
        self._held += readings
        if self._roster.is_settled:
            self._assemble()

    def take(self, now_s: float) -> Samples | None:
        self._started_s = min(self._started_s, now_s)
        if not self._roster.is_settled and self._roster.cells_heard:
            self._roster.is_settled = (
                now_s - self._roster.newcomer_s >= self._cell_device.bridge.round_s or self._is_whole()
            )
        if self._roster.is_settled:
            self._assemble()
        is_overdue = now_s == math.inf or now_s - self._started_s > PATIENCE_S
        self.conflict = self._claims.conflict(now_s)
        self.problem = self.conflict or (self._lack() if is_overdue else None)
        samples = self._assembler.take(now_s)
        return None if self.conflict else samples

    def requests(self, now_s: float) -> Sequence[tuple[str, bytes]]:
        return list(dict.fromkeys(request for device in self._devices for request in device.requests(now_s)))

    def _lack(self) -> str | None:
        """What has not come yet, of all that a pack needs."""
        if not self._roster.cells_heard:
            if (volts := self._latest.get("voltage", 0)) > CELL_VOLTS[1]:
                return f"The cells read {volts:g} V. Say how to read them, as in --unit voltage=mV."
            return _absence("cell voltage", self._cell_device, ["voltage"])
        if not _give_a_current(self._latest):
            return _absence("current", self._current_device, CURRENT_ROLES)
        return None

    def _notice(self, reading: Reading) -> None:
        self._roster.notice(reading)
        if math.isfinite(reading.value) and (reading.value or reading.role != "voltage"):
            self._latest[reading.role] = reading.value

    def _is_whole(self) -> bool:
        return self._roster.cells_heard == self._roster.count.pinned

    def _assemble(self) -> None:
        assembler = self._assembler
        readings = list(filter(self._claims.admits, self._held))
        self._held.clear()
        for reading in readings:
            if reading.role != "voltage":
                self._notice(reading)
        assembler.cells, assembler.probes = self._roster.cells, self._roster.probes
        for reading in readings:
            if (index := self._roster.index(reading)) is None:
                if reading.role == "voltage" and CELL_VOLTS[0] <= reading.value <= CELL_VOLTS[1]:
                    self.rejected.add("the pack has no such cell", f"number {reading.numbers}")
            elif math.isfinite(reading.value):
                assembler.add(reading.time_s, reading.role, index, reading.value)
            else:
                self.rejected.add("the device has no reading", reading.role)


def _give_a_current(roles: Container[Role]) -> bool:
    return "current" in roles or all(role in roles for role in ONE_WAY_ROLES)


def _absence(what: str, device: Device, roles: Sequence[Role]) -> str:
    if quotes := [device.unreadable[role] for role in roles if role in device.unreadable]:
        return (
            f"The {what} comes, but not as a number that can be read: {quotes[0]}. Have the device send a "
            f"bare number with a decimal point, or name its place in the JSON with column.{roles[0]}."
        )
    patterns = [pattern for role in roles for pattern in device.patterns.get(role, ())]
    names = [f"{device.prefix}/{pattern.replace(DEVICE, '*')}" for pattern in patterns[:2]]
    return (
        f"No {what} has come on {' or '.join(names)}. {device.bridge.hint or 'Check the prefix.'} A "
        "broker's ACL must let the device write those topics and packwatch read them, or it drops them in "
        "silence."
    )
