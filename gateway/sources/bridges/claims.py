"""Decides which topic fills each of a pack's slots, so that two BMSs are never read as one."""

import math

from gateway.config.signal_roles import CURRENT_ROLES, PER_CELL_ROLES, Role
from gateway.signals.refusals import listing
from gateway.sources.bridges.device import Reading

SILENT_S = 300.0
"""A topic that has been silent so long gives up its slot, as after a sensor was renamed."""
MOST_CLAIMS = 20_000
Slot = tuple[Role, tuple[int, ...], int]


class Claims:
    def __init__(self) -> None:
        self._devices: dict[str, float] = {}
        """What stands for `{device}` in the cells' topics, and when each was last heard."""
        self._names: dict[Slot, dict[str, float]] = {}
        self._ranks: dict[Role, dict[int, float]] = {}
        self._clash, self._clash_s = "", -math.inf

    @property
    def devices(self) -> list[str]:
        return sorted(self._devices)

    def conflict(self, now_s: float) -> str | None:
        """Why the topics cannot be one pack's, if that showed lately."""
        return self._clash if self._clash and not SILENT_S < now_s - self._clash_s < math.inf else None

    def notice(self, reading: Reading) -> None:
        time_s, role = reading.time_s, reading.role
        if role == "voltage" and reading.device is not None:
            _renew(self._devices, reading.device, time_s)
            if len(self._devices) > 1:
                self._clash_s, self._clash = (
                    time_s,
                    (
                        f"The cells of {len(self._devices)} BMSs come under this prefix, and are never "
                        "mixed. Make a pack for each, with bridge_device set to one of "
                        f"{listing(list(map(repr, self.devices)))}."
                    ),
                )
        if reading.device is None and (_slot(reading) in self._names or len(self._names) < MOST_CLAIMS):
            names = self._names.setdefault(_slot(reading), {})
            _renew(names, reading.name, time_s)
            if len(names) > 1 and role in ("voltage", *CURRENT_ROLES):
                self._clash_s, self._clash = (
                    time_s,
                    (
                        f"Both {' and '.join(sorted(names)[:2])} fit the same {role.replace('_', ' ')}, and "
                        f"are never mixed. Name this pack's own with column.{role}."
                    ),
                )
        if role not in PER_CELL_ROLES and reading.device is None and math.isfinite(reading.value):
            self._ranks.setdefault(role, {})[reading.rank] = time_s

    def admits(self, reading: Reading) -> bool:
        """False for another device's reading, and for one whose slot a better or a second name has."""
        if reading.device is not None and reading.device not in self._devices:
            return False
        ranks = self._ranks.get(reading.role, {})
        is_outranked = any(
            rank < reading.rank and reading.time_s - at_s < SILENT_S for rank, at_s in ranks.items()
        )
        return not is_outranked and len(self._names.get(_slot(reading), ())) <= 1


def _slot(reading: Reading) -> Slot:
    return reading.role, reading.numbers, reading.rank


def _renew(heard: dict[str, float], name: str, time_s: float) -> None:
    if name in heard or len(heard) < 64:
        heard[name] = time_s
    for silent in [other for other, at_s in heard.items() if time_s - at_s > SILENT_S]:
        del heard[silent]
