"""A table with a row per moment and a column per signal."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.config.signal_roles import LEFT_OUT, Role
from gateway.signals.build import stated_unit
from gateway.signals.channels import Mapping, Signal
from gateway.signals.detect import NATIVE_NAMES, detect
from gateway.signals.pattern import NamePattern
from gateway.signals.probes import spread
from gateway.sources.log import Block
from gateway.sources.tables.columns import repeats_warning
from gateway.sources.tables.counter import counter_factor
from gateway.sources.tables.table import Source, Table
from gateway.sources.tables.timing import repeats, tick_s

DISCHARGING = re.compile(r"\s*(d|.*(dch|dchg|dischg|discharg\w*))\s*", re.IGNORECASE)
CHARGING = re.compile(r"\s*(c|(.*[\W_])?(cha|chg|chrg|charge|charging))\s*", re.IGNORECASE)
COARSE_REPEATS = 0.2
WHOLE_ROWS = 0.9
UNITS_BY_FACTOR: dict[Role, dict[float, str]] = {
    "current": {1e-3: "mA", 1e-6: "uA"},
    "time": {1e-3: "ms", 1e-6: "us", 60: "min", 3600: "h"},
}
"""The unit that explains a counter which moves so many times as fast as amperes times seconds."""
DIRECTION_NAMES = ("state", "status", "mode", "md", "step type", "step name", "command")
_NATIVE = [NamePattern(name) for name in NATIVE_NAMES]


class WideTable(Table):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._hold_against_counter()
        if not self.dialect.row_is_sample and repeats(self.layout, self.time) > COARSE_REPEATS:
            self.tick_s = tick_s(self.time.of_rows(self.layout.sample))

    @property
    def has_whole_rows(self) -> bool:
        """Whether nearly each row has the current and all cells."""
        needed = [c for c in self.mapping.channels if c.role == "voltage" or c.role.endswith("current")]
        values = np.array([self.layout.values(self.layout.names.index(channel.name)) for channel in needed])
        return bool(np.isfinite(values).all(axis=0).mean() >= WHOLE_ROWS)

    def find_mapping(self) -> Mapping:
        mapping = detect(self._signals(), self.settings, self.sheet.name)
        mapping.warnings += repeats_warning(self.layout, {own.name: own.role for own in mapping.channels})
        self._direction = self._find_direction(mapping)
        return mapping

    def _hold_against_counter(self) -> None:
        """Settles a unit that was only assumed. A stated one that cannot be right is a contradiction."""
        if not (currents := self.mapping.of("current")):
            return
        column, convert = self.layout.names.index(currents[0].name), currents[0].conversion
        raw = (self.layout.values(column) + self.layout.values(column, following=True)) / 2
        found = counter_factor(self.layout, raw * convert.scale + convert.offset, self.steps_s)
        told = self.settings.unit.keys() | self.settings.scale.keys()
        if found is None or found[1] == 1 or told & {"current", "time"}:
            return
        counter, factor = found
        assumed = {"current": not stated_unit(self.layout.signal(column)), "time": self.time.unit_is_assumed}
        cures = {
            role: own[factor] for role, own in UNITS_BY_FACTOR.items() if assumed[role] and factor in own
        }
        if len(cures) == 1:
            self.interpret(self.settings.model_copy(update={"unit": self.settings.unit | cures}))
            return
        flags = [f"--unit {role}={unit}" for role, unit in cures.items()]
        self.mapping.contradictions.append(
            f"{counter} moves {factor:g} times as fast as the current and the time allow, so one of their "
            "units is wrong. Give the right one: "
            f"{' or '.join(flags or ['--unit current=UNIT', '--unit time=UNIT'])}"
        )

    def blocks(self) -> Iterator[Block]:
        channels = self.mapping.channels
        scale, offset = np.array([(c.conversion.scale, c.conversion.offset) for c in channels]).T
        columns = [self.layout.names.index(channel.name) for channel in channels]
        places: dict[Role, tuple[list[int], list[int]]] = {}
        for at, channel in enumerate(channels):
            sources, targets = places.setdefault(channel.role, ([], []))
            sources.append(at)
            targets.append(channel.index)
        for time_s, rows in self.timed_rows(columns, self._direction):
            for at, channel in enumerate(channels):
                if channel.conversion.invalid:
                    invalid = np.isin(rows.numbers[:, at], channel.conversion.invalid)
                    if invalid.any():
                        rows.numbers[invalid, at] = math.nan
                        place = f"{self.sheet.place(rows.line[invalid][0])}, {channel.name}"
                        self.rejected.add("marked as invalid", place, int(invalid.sum()))
            values = rows.numbers * scale + offset
            by_role = {role: _gather(values, *place) for role, place in places.items()}
            yield self._block(time_s, by_role, rows.texts)

    def _block(self, time_s: Floats, by_role: dict[Role, Floats], directions: list[list[str]]) -> Block:
        single = {role: values[:, 0] for role, values in by_role.items()}
        current_a = single.get("current")
        if current_a is None:
            current_a = np.abs(single["charge_current"]) - np.abs(single["discharge_current"])
        for texts in directions:
            signs = {text: _sign_in(text) for text in set(texts)}
            sign = np.array([signs[text] for text in texts])
            current_a = np.where(sign, sign * np.abs(current_a), current_a)
        voltage_v = np.abs(by_role["voltage"]) if self.dialect.unsigned_voltages else by_role["voltage"]
        samples = Samples(
            time_s,
            current_a,
            voltage_v,
            spread(by_role.get("temperature", voltage_v[:, :0]), self.mapping.cells),
            balancing=by_role.get("balancing"),
            pack_voltage_v=single.get("pack_voltage"),
            bms_soc=single.get("bms_soc"),
        )
        return samples, single.get("soc_ref")

    def _signals(self) -> list[Signal]:
        """A native column counts even if it starts empty."""
        signals = [self.layout.signal(at) for at, name in enumerate(self.layout.names) if name]
        if self.dialect.unsigned_voltages:
            signals = [replace(s, typical=abs(s.typical)) if s.name.startswith("CP") else s for s in signals]
        return [
            replace(s, blank=False) if s.blank and any(n.match(s.name) is not None for n in _NATIVE) else s
            for s in signals
        ]

    def _find_direction(self, mapping: Mapping) -> list[int]:
        """Some cyclers write the current without a sign, and its direction in words."""
        if self.settings.column.get("direction") == LEFT_OUT or "current" not in mapping.patterns:
            return []
        column = self.named_column("direction")
        if column is None:
            currents = self.layout.numbers(self.layout.names.index(mapping.of("current")[0].name))
            named = [at for at, name in enumerate(self.layout.names) if name.lower() in DIRECTION_NAMES]
            worded = [at for at in named if not self.layout.numbers(at)]
            if mapping.cells > 1:  # a pack's state may be anything, and its D a gear
                worded = [
                    at for at in worded if any(len(t) > 1 and _sign_in(t) for t in self.layout.texts(at))
                ]
            column = worded[0] if worded and min(currents, default=0) >= 0 else None
        if column is None:
            return []
        mapping.patterns["direction"] = self.layout.names[column]
        mapping.remarks["direction"] = "marks the discharge rows"
        return [column]


def _sign_in(direction: str) -> int:
    return -1 if DISCHARGING.fullmatch(direction[:40]) else int(bool(CHARGING.fullmatch(direction[:40])))


def _gather(values: Floats, sources: list[int], targets: list[int]) -> Floats:
    if targets == list(range(len(targets))):
        return np.take(values, sources, axis=1)
    gathered = np.full((len(values), max(targets) + 1), math.nan)
    gathered[:, targets] = values[:, sources]
    return gathered
