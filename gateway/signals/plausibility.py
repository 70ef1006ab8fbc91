"""Holds the chosen signals against their typical values: missing units, unused slots, hidden offsets.

A source that shows no values, such as a DBC, passes unchanged: every comparison with NaN is false.
"""

from collections.abc import Sequence
from typing import Any

from gateway.config.log import MappingSettings
from gateway.config.signal_roles import Role
from gateway.errors import InputError
from gateway.signals.build import stated_unit
from gateway.signals.candidates import CELL_MILLIVOLTS, CELL_VOLTS, HIGHEST
from gateway.signals.channels import Signal
from gateway.signals.conversion import conversion_for
from gateway.signals.families import Family
from gateway.signals.names import parse_name

LARGEST_USUAL_A = 1000
PROBE_C = (-60, 150)
WARMEST_USUAL_C = 60
KELVIN = (263, 333)
TELEMATICS_OFFSET_C = 40
"""Telematics (GB/T 32960) and J1939 send Celsius plus 40, and exports often leave it in."""
PROBE_SPREAD_C = 8
PACK_SUM_TOLERANCE = 0.2
LARGEST_FRACTION = 1.5


def review(
    chosen: dict[Role, Family], signals: Sequence[Signal], settings: MappingSettings, place: str
) -> tuple[MappingSettings, list[str]]:
    """Drop from `chosen` what is not connected. Returns the settings that the values call for, and doubts."""
    check = _Review(chosen, settings, place)
    check.voltage()
    check.current()
    if "temperature" in chosen:
        check.temperature_unit(signals)
        check.probes()
    check.extras()
    return check.settings, check.warnings


class _Review:
    def __init__(self, chosen: dict[Role, Family], settings: MappingSettings, place: str) -> None:
        self.chosen, self.settings, self.place = chosen, settings, place
        self.warnings: list[str] = []

    def voltage(self) -> None:
        family = self.chosen["voltage"]
        volts = abs(self._typical("voltage"))
        if CELL_MILLIVOLTS[0] <= volts <= CELL_MILLIVOLTS[1] and self._is_open("voltage"):
            self._set("unit", "voltage", "mV")
        elif volts >= CELL_MILLIVOLTS[0] or 0 < volts < CELL_VOLTS[0]:
            raise InputError(
                f"{self.place}: {family.pattern} would be about {volts:g} V a cell. Say how to read it: "
                f"--unit voltage={'mV' if volts > 1 else 'V'}, --scale voltage=FACTOR or --decimal"
            )
        elif volts > CELL_VOLTS[1]:
            self.warnings.append(
                f"{family.pattern} starts at about {volts:g} V, which no lithium cell has. "
                "Check --column voltage=NAME and --scale voltage=FACTOR"
            )
        if "voltage" not in self.settings.column and family.pattern != "cell_{n}_v":
            self._drop_unused_slots(family)

    def _drop_unused_slots(self, family: Family) -> None:
        members = list(family.members.values())
        used = [at for at, signal in enumerate(members) if signal.typical != 0 and not signal.blank]
        if used and (unused := members[used[-1] + 1 :]):
            self.chosen["voltage"] = family.without(unused)
            self.warnings.append(
                f"From {unused[0].name} on, the cells start empty or at 0 V, and are left out as unused "
                f"slots. To keep them: --column 'voltage={family.pattern}'"
            )

    def current(self) -> None:
        for role in ("current", "charge_current", "discharge_current"):
            if role in self.chosen and self._is_open(role) and abs(self._typical(role)) >= LARGEST_USUAL_A:
                raise InputError(
                    f"{self.place}: {self.chosen[role].pattern} states no unit, and is about "
                    f"{self._typical(role):g}. Say which it is: --unit {role}=mA or --unit {role}=A"
                )

    def temperature_unit(self, signals: Sequence[Signal]) -> None:
        if not self._is_open("temperature"):
            return
        family, celsius = self.chosen["temperature"], self._typical("temperature")
        for signal in signals:
            name = parse_name(signal.name, signal.unit)
            is_hottest = name.quantity == "temperature" and name.words & HIGHEST
            if is_hottest and abs(celsius - signal.typical - TELEMATICS_OFFSET_C) < PROBE_SPREAD_C:
                self._set("offset", "temperature", -TELEMATICS_OFFSET_C)
                self.warnings.append(
                    f"{family.pattern} lies {TELEMATICS_OFFSET_C} above {signal.name}, and is read as "
                    f"Celsius plus {TELEMATICS_OFFSET_C}. To read it as it stands: --offset temperature=0"
                )
                return
        if celsius > WARMEST_USUAL_C:
            kelvin = "--unit temperature=K, " if KELVIN[0] < celsius < KELVIN[1] else ""
            self.warnings.append(
                f"{family.pattern} states no unit, and starts at about {celsius:g}. If that is not Celsius, "
                f"say {kelvin}--unit temperature=F, --offset temperature=-40 or --scale temperature=0.1"
            )

    def probes(self) -> None:
        """Probes that are not one to a cell are spread over the cells, so one not fitted must not count."""
        family, cells = self.chosen["temperature"], len(self.chosen["voltage"])
        if len(family) == cells or "temperature" in self.settings.column:
            return
        dead = [signal for signal in family.members.values() if self._is_dead(signal)]
        live = [signal for signal in family.members.values() if signal not in dead]
        if not live:
            del self.chosen["temperature"]
        elif cells == 1:
            self.chosen["temperature"] = Family.single(live[0])
        elif dead:
            self.chosen["temperature"] = Family(family.pattern, {(n,): s for n, s in enumerate(live, 1)})
        if cells == 1 and len(live) > 1:
            self.warnings.append(
                f"The temperature is taken from {live[0].name}. For another probe: "
                f"--column 'temperature={live[1].name}'"
            )
        elif not all(signal.blank for signal in dead):
            self.warnings.append(
                f"{len(dead)} of {len(family)} probes, first {dead[0].name}, start with no possible "
                f"temperature and are left out. To keep them: --column 'temperature={family.pattern}'"
            )

    def extras(self) -> None:
        for role in ("bms_soc", "soc_ref"):
            if role in self.chosen and self._is_open(role) and self.chosen[role].typical > 0:
                self._set("unit", role, "%" if self.chosen[role].typical > LARGEST_FRACTION else "fraction")
        if "pack_voltage" in self.chosen and "pack_voltage" not in self.settings.column:
            cell_sum_v = abs(self._typical("voltage")) * len(self.chosen["voltage"])
            if abs(self._typical("pack_voltage") - cell_sum_v) > PACK_SUM_TOLERANCE * cell_sum_v:
                del self.chosen["pack_voltage"]

    def _is_dead(self, probe: Signal) -> bool:
        celsius = conversion_for("temperature", self.settings, stated_unit(probe))(probe.typical)
        return probe.blank or celsius < PROBE_C[0] or celsius > PROBE_C[1]

    def _typical(self, role: Role) -> float:
        family = self.chosen[role]
        return conversion_for(role, self.settings, stated_unit(family.first))(family.typical)

    def _is_open(self, role: Role) -> bool:
        """Whether neither the source nor the user has said how to read a role."""
        told = self.settings.unit.keys() | self.settings.scale.keys() | self.settings.offset.keys()
        return role not in told and not stated_unit(self.chosen[role].first)

    def _set(self, key: str, role: Role, value: Any) -> None:
        self.settings = self.settings.model_copy(update={key: getattr(self.settings, key) | {role: value}})
