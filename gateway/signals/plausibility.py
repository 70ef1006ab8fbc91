"""Holds the chosen signals against their typical values: missing units, unused slots, hidden offsets.

A source that shows no values, such as a DBC, passes unchanged: every comparison with NaN is false.
"""

from collections.abc import Sequence
from typing import Any

from cell_agent.samples import POSSIBLE_TEMPERATURE_C
from gateway.config.log import MappingSettings
from gateway.config.signal_roles import CURRENT_ROLES, Role
from gateway.errors import InputError
from gateway.signals.build import stated_unit
from gateway.signals.candidates import CELL_MILLIVOLTS, CELL_VOLTS, HIGHEST, WORKING_CELL_V
from gateway.signals.channels import Signal
from gateway.signals.conversion import conversion_for
from gateway.signals.families import Family
from gateway.signals.names import BATTERY_WORDS, parse_name
from gateway.signals.refusals import column_flag

LARGEST_USUAL_A = 1000
CHAMBER_C = (-60, 150)
"""What a person may state as the temperature of a test, where -40 is no open wire."""
WARMEST_USUAL_C = 60
KELVIN = (263, 333)
TELEMATICS_OFFSET_C = 40
"""Telematics (GB/T 32960) and J1939 send Celsius plus 40, and exports often leave it in."""
PROBE_SPREAD_C = 8
PACK_SUM_TOLERANCE = 0.2
PACK_SCALES = (1, 0.1, 0.01, 0.001)
SLOT_TOLERANCE = 0.03
HIGHEST_PACK_V = 1600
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


def is_possible_probe(family: Family, settings: MappingSettings) -> bool:
    return not all(_is_dead(probe, settings) for probe in family.members.values())


def _is_dead(probe: Signal, settings: MappingSettings) -> bool:
    celsius = conversion_for("temperature", settings, stated_unit(probe))(probe.typical)
    return probe.blank or celsius <= POSSIBLE_TEMPERATURE_C[0] or celsius >= POSSIBLE_TEMPERATURE_C[1]


class _Review:
    def __init__(self, chosen: dict[Role, Family], settings: MappingSettings, place: str) -> None:
        self.chosen, self.settings, self.place = chosen, settings, place
        self.warnings: list[str] = []

    def voltage(self) -> None:
        family = self.chosen["voltage"]
        volts = abs(self._typical("voltage"))
        if CELL_MILLIVOLTS[0] <= volts <= CELL_MILLIVOLTS[1] and self._is_open("voltage"):
            self._set("unit", "voltage", "mV")
        elif CELL_MILLIVOLTS[0] <= volts <= CELL_MILLIVOLTS[1] and not self._is_told("voltage"):
            self._set("unit", "voltage", "mV")
            self.warnings.append(
                f"{family.pattern} is labelled as V, but is about {volts:g}. It is read as mV."
            )
        elif volts >= CELL_MILLIVOLTS[0] or 0 < volts < CELL_VOLTS[0]:
            raise InputError(
                f"{self.place}: {family.pattern} would be about {volts:g} V a cell. {self._rescale(volts)}"
            )
        elif volts > CELL_VOLTS[1]:
            self.warnings.append(
                f"{family.pattern} starts at about {volts:g} V, which no lithium cell has. "
                f"{self._rescale(volts)}"
            )
        if "voltage" not in self.settings.column and family.pattern != "cell_{n}_v":
            self._drop_unused_slots(family)

    def _rescale(self, volts: float) -> str:
        """Advice with the power of ten that makes a cell's voltage of this, if one does."""
        factors = (
            10.0**power
            for power in range(-7, 7)
            if WORKING_CELL_V[0] < volts * 10.0**power < WORKING_CELL_V[1]
        )
        factor = next((f"{own * self.settings.scale.get('voltage', 1):g}" for own in factors), "FACTOR")
        return (
            f"If those are single cells, say how to read them: --scale voltage={factor}. "
            f"If not, name the cells with {column_flag('voltage', 'NAME_{n}')}"
        )

    def _drop_unused_slots(self, family: Family) -> None:
        members = list(family.members.values())
        used = [at for at, signal in enumerate(members) if signal.typical != 0 and not signal.blank]
        if used and (unused := members[used[-1] + 1 :]):
            self.chosen["voltage"] = family.without(unused)
            if self._pack_scale(SLOT_TOLERANCE):
                return  # the pack's voltage confirms the count
            self.warnings.append(
                f"From {unused[0].name} on, the cells start empty or at 0 V, and are left out as unused "
                f"slots. To keep them: --column 'voltage={family.pattern}'"
            )

    def current(self) -> None:
        for role in CURRENT_ROLES:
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
        dead = [signal for signal in family.members.values() if _is_dead(signal, self.settings)]
        live = [signal for signal in family.members.values() if signal not in dead]
        is_one_to_a_cell = len(family) == cells and (live or family.blank)
        if is_one_to_a_cell or "temperature" in self.settings.column:
            return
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
            self._pack_voltage()

    def _pack_voltage(self) -> None:
        """One above the cells' sum stays, since it is the evidence that cells are missing."""
        family, cells = self.chosen["pack_voltage"], len(self.chosen["voltage"])
        pack_v, sum_v = self._typical("pack_voltage"), abs(self._typical("voltage")) * cells
        scale = self._pack_scale(PACK_SUM_TOLERANCE)
        if cells == 1:
            if not 1.5 * sum_v < pack_v < CELL_MILLIVOLTS[0] or not family.name.words & BATTERY_WORDS:
                del self.chosen["pack_voltage"]
        elif scale and scale != 1:
            self._set("scale", "pack_voltage", scale)
        elif not scale and (pack_v < sum_v or pack_v > HIGHEST_PACK_V):
            del self.chosen["pack_voltage"]
            self.warnings.append(
                f"{family.pattern} is about {pack_v:.4g} V, but the {cells} cells add up to {sum_v:.4g} V, "
                "so it is left out. If the cells are not one string, name one with "
                f"{column_flag('voltage', 'NAME_{n}')}"
            )

    def _pack_scale(self, tolerance: float) -> float | None:
        """The factor with which the pack's voltage is the cells' sum, if there is one."""
        if "pack_voltage" not in self.chosen:
            return None
        sum_v = abs(self._typical("voltage")) * len(self.chosen["voltage"])
        scales = PACK_SCALES if self._is_open("pack_voltage") else PACK_SCALES[:1]
        return next(
            (s for s in scales if abs(s * self._typical("pack_voltage") - sum_v) <= tolerance * sum_v), None
        )

    def _typical(self, role: Role) -> float:
        family = self.chosen[role]
        return conversion_for(role, self.settings, stated_unit(family.first))(family.typical)

    def _is_open(self, role: Role) -> bool:
        """Whether neither the source nor the user has said how to read a role."""
        return not self._is_told(role) and not stated_unit(self.chosen[role].first)

    def _is_told(self, role: Role) -> bool:
        return role in self.settings.unit.keys() | self.settings.scale.keys() | self.settings.offset.keys()

    def _set(self, key: str, role: Role, value: Any) -> None:
        self.settings = self.settings.model_copy(update={key: getattr(self.settings, key) | {role: value}})
