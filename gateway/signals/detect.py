"""Finds which of a source's signals hold the current, the cell voltages and the rest."""

import difflib
import math
import shlex
from collections.abc import Sequence

from gateway.config.log import MappingSettings
from gateway.config.signal_roles import LEFT_OUT, PER_CELL_ROLES, Role
from gateway.errors import InputError
from gateway.signals.build import build_mapping
from gateway.signals.candidates import JUDGES, Fit, fit_of
from gateway.signals.channels import Mapping, Signal
from gateway.signals.families import Family, group
from gateway.signals.names import CELL_WORDS
from gateway.signals.plausibility import review

NATIVE_NAMES = ("current_a", "cell_{n}_v", "cell_{n}_c", "voltage_v", "temperature_c")
NAMES_SHOWN = 12
ONE_WAY_ROLES: tuple[Role, ...] = ("charge_current", "discharge_current")


def detect(signals: Sequence[Signal], settings: MappingSettings, place: str) -> Mapping:
    """The settings outrank detection. `place` opens the message if the signals are unclear."""
    signals = list({signal.name: signal for signal in reversed(signals)}.values())[::-1]
    search = _Search(signals, settings, place)
    search.find_current()
    search.find_voltage()
    search.find_temperature()
    search.find_extras()
    settings, doubts = review(search.chosen, signals, settings, place)
    mapping = build_mapping(search.chosen, settings, place)
    mapping.warnings += search.warnings + doubts
    return mapping


def column_flag(role: Role, name: str) -> str:
    return f"--column {shlex.quote(f'{role}={name}')}"


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(name[:60] for name in names[:NAMES_SHOWN]) + more


def named_family(role: Role, pattern: str, signals: Sequence[Signal], place: str) -> Family:
    """The signals that `--column role=pattern` asks for."""
    families = Family.matching(pattern, signals)
    if len(families) == 1 and (len(families[0]) == 1 or role in PER_CELL_ROLES):
        return families[0]
    flag = column_flag(role, pattern)
    if families:
        names = [signal.name for family in families for signal in family.members.values()]
        raise InputError(f"{place}: {flag} fits more than one name: {listing(names)}")
    known = [family.pattern for family in group(signals)]
    close = difflib.get_close_matches(pattern, known, n=1)
    advice = f"did you mean {close[0]}?" if close else f"it has {listing(known)}"
    raise InputError(f"{place}: nothing fits {flag}; {advice}")


class _Search:
    def __init__(self, signals: list[Signal], settings: MappingSettings, place: str) -> None:
        self.place = place
        self.names = [family.pattern + " (empty)" * family.blank for family in group(signals)]
        self.settled = set(settings.column)
        self.chosen: dict[Role, Family] = {
            role: named_family(role, pattern, signals, place)
            for role, pattern in settings.column.items()
            if role in JUDGES and pattern.lower() != LEFT_OUT
        }
        self.free = signals
        self.warnings: list[str] = []

    def find_current(self) -> None:
        if "current" in self.chosen:
            return
        ranked = self._ranked("current")
        one_way = [self._ranked(role) for role in ONE_WAY_ROLES]
        plain_pair = all(found and found[0][0] == Fit.PLAIN for found in one_way)
        if self.chosen.keys() & ONE_WAY_ROLES or (plain_pair and (not ranked or ranked[0][0] < Fit.LIKELY)):
            for role, found in zip(ONE_WAY_ROLES, one_way, strict=True):
                if role not in self.chosen:
                    self._require(role, found)
        else:
            self._require("current", ranked)
            self._mention_rivals("current", [family for fit, family in ranked if fit >= Fit.LIKELY])

    def find_voltage(self) -> None:
        if "voltage" in self.chosen:
            return
        ranked = self._ranked("voltage")
        numbered = [(fit, family) for fit, family in ranked if len(family) > 1]
        of_cells = [(fit, family) for fit, family in numbered if family.name.words & CELL_WORDS]
        auxiliary = all("aux" in family.name.words for _, family in numbered)
        self._require("voltage", ranked if auxiliary else of_cells or numbered)

    def find_temperature(self) -> None:
        ranked = self._ranked("temperature")
        if not ranked:
            return
        single_cell = len(self.chosen["voltage"]) == 1

        def merit(entry: tuple[Fit, Family]) -> tuple[bool, ...]:
            fit, family = entry
            unit = family.name.unit
            return (
                family.pattern.lower() in NATIVE_NAMES and (len(family) > 1 or single_cell),
                fit >= Fit.LIKELY,
                fit >= Fit.POSSIBLE,
                len(family) > 1 and not single_cell,
                bool(family.name.words & CELL_WORDS),
                unit is None or unit.symbol == "C",
            )

        best = max(ranked, key=merit)
        if best[0] == Fit.POSSIBLE and math.isnan(best[1].typical):
            return  # one of a vehicle's many temperatures, with nothing to tie it to the battery
        self.chosen["temperature"] = best[1]
        self._mention_rivals("temperature", [entry[1] for entry in ranked if merit(entry) == merit(best)])

    def find_extras(self) -> None:
        """Signals that a pack can do without are taken only where there is no doubt."""
        cells = len(self.chosen["voltage"])
        extras: list[Role] = ["soc_ref", "bms_soc"]
        for role in [*extras, "pack_voltage", "balancing"] if cells > 1 else extras:
            best = _best(self._ranked(role, at_least=Fit.LIKELY))
            if len(best) == 1 and (role != "balancing" or len(best[0]) == cells):
                self.chosen[role] = best[0]

    def _ranked(self, role: Role, at_least: Fit = Fit.STAND_IN) -> list[tuple[Fit, Family]]:
        if role in self.settled:
            return []
        taken = {signal.name for family in self.chosen.values() for signal in family.members.values()}
        free = [signal for signal in self.free if signal.name not in taken]
        families = group(free)
        if role not in PER_CELL_ROLES:
            per_cell = [family for family in families if family.name.words & CELL_WORDS and len(family) > 1]
            families = [
                Family.single(signal)
                for family in families
                if family not in per_cell
                for signal in family.members.values()
            ]
        judged = [(fit_of(role, family), family) for family in families]
        return sorted((entry for entry in judged if entry[0] >= at_least), key=lambda entry: -entry[0])

    def _require(self, role: Role, ranked: list[tuple[Fit, Family]]) -> None:
        best = _best(ranked)
        best = [family for family in best if family.pattern.lower() in NATIVE_NAMES][:1] or best
        what = "cell voltages" if role == "voltage" else role.replace("_", " ")
        if not best:
            example = "NAME_{n}" if role == "voltage" else "NAME"
            raise InputError(
                f"{self.place}: found no {what} among {listing(self.names)}. "
                f"Give the name with {column_flag(role, example)}"
            )
        if len(best) > 1:
            raise InputError(
                f"{self.place}: the {what} could be any of {listing([family.pattern for family in best])}. "
                f"Choose one, as in {column_flag(role, best[0].pattern)}"
            )
        self.chosen[role] = best[0]

    def _mention_rivals(self, role: Role, rivals: list[Family]) -> None:
        others = [family.pattern for family in rivals if family.pattern != self.chosen[role].pattern]
        if others:
            self.warnings.append(
                f"The {role} is taken from {self.chosen[role].pattern}, not from {listing(others)}. "
                f"To change that: {column_flag(role, others[0])}"
            )


def _best(ranked: list[tuple[Fit, Family]]) -> list[Family]:
    return [family for fit, family in ranked if fit == ranked[0][0]]
