"""A table with a row per moment and a column per signal."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.config.signal_roles import LEFT_OUT, Role
from gateway.errors import InputError
from gateway.signals.channels import Mapping, Signal
from gateway.signals.detect import NATIVE_NAMES, detect
from gateway.signals.pattern import NamePattern
from gateway.signals.probes import spread
from gateway.sources.tables.table import Block, Table

DISCHARGING = re.compile(r"\s*(d|.*(dch|dchg|dischg|discharg\w*))\s*", re.IGNORECASE)
DIRECTION_NAMES = ("state", "status", "mode", "md", "step type", "step name", "command")
_NATIVE = [NamePattern(name) for name in NATIVE_NAMES]


class WideTable(Table):
    def find_mapping(self) -> Mapping:
        mapping = detect(self._signals(), self.settings, self.sheet.name)
        counts = Counter(self.layout.names)
        if twice := [channel.name for channel in mapping.channels if counts[channel.name] > 1]:
            raise InputError(f"{self.sheet.name}: has more than one column named {twice[0]}; rename one")
        self._direction = self._find_direction(mapping)
        return mapping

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
                        place = f"{self.place(rows.line[invalid][0])}, {channel.name}"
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
            words = {text for text in set(texts) if DISCHARGING.fullmatch(text)}
            current_a = np.where([text in words for text in texts], -np.abs(current_a), current_a)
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
        if column is None and mapping.cells == 1:
            currents = self.layout.numbers(self.layout.names.index(mapping.of("current")[0].name))
            named = [at for at, name in enumerate(self.layout.names) if name.lower() in DIRECTION_NAMES]
            worded = [at for at in named if not self.layout.numbers(at)]
            column = worded[0] if worded and min(currents, default=0) >= 0 else None
        if column is None:
            return []
        mapping.patterns["direction"] = self.layout.names[column]
        mapping.remarks["direction"] = "marks the discharge rows"
        return [column]


def _gather(values: Floats, sources: list[int], targets: list[int]) -> Floats:
    if targets == list(range(len(targets))):
        return np.take(values, sources, axis=1)
    gathered = np.full((len(values), max(targets) + 1), math.nan)
    gathered[:, targets] = values[:, sources]
    return gathered
