"""Finds which of a source's signals hold the current, the cell voltages and the rest."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from gateway.config.log import MappingSettings
from gateway.config.signal_roles import LEFT_OUT, ONE_WAY_ROLES, PER_CELL_ROLES, Role
from gateway.signals import refusals
from gateway.signals.build import build_mapping
from gateway.signals.candidates import JUDGES, NEUTRAL, Fit, fit_of, like_a_cell, reads_as_cells
from gateway.signals.channels import Mapping, Signal
from gateway.signals.families import JOINT, Family, group
from gateway.signals.names import CELL_WORDS
from gateway.signals.plausibility import is_possible_probe, review
from gateway.signals.refusals import column_flag, listing

NATIVE_NAMES = ("current_a", "cell_{n}_v", "cell_{n}_c", "voltage_v", "temperature_c")
SUM_TOLERANCE = 0.05
FEWEST_STEPS = 12
CLEAR_RESPONSE, NO_RESPONSE = 0.7, 0.3
"""Correlations between the steps of a current and those of the cell voltages."""
Ranked = list[tuple[Fit, Family]]


def detect(signals: Sequence[Signal], settings: MappingSettings, place: str) -> Mapping:
    """The settings outrank detection. `place` opens the message if the signals are unclear."""
    first_of_name: dict[str, Signal] = {}
    for signal in signals:
        first_of_name.setdefault(signal.name, signal)
    signals = list(first_of_name.values())
    search = _Search(signals, settings, place)
    search.find_voltage()
    search.find_current()
    search.find_temperature()
    search.find_extras()
    settings, doubts = review(search.chosen, signals, settings, place)
    mapping = build_mapping(search.chosen, settings, place)
    mapping.warnings += search.warnings + doubts
    return mapping


def named_family(role: Role, pattern: str, signals: Sequence[Signal], place: str) -> Family:
    """The signals that `--column role=pattern` asks for."""
    families = Family.matching(pattern, signals)
    if len(families) == 1 and (len(families[0]) == 1 or role in PER_CELL_ROLES):
        return families[0]
    if not families and role in PER_CELL_ROLES and JOINT in pattern:
        return Family.joined([named_family(role, part, signals, place) for part in pattern.split(JOINT)])
    raise refusals.misnamed(role, pattern, families, signals, place)


class _Search:
    def __init__(self, signals: list[Signal], settings: MappingSettings, place: str) -> None:
        self.signals, self.settings, self.place = signals, settings, place
        self.chosen: dict[Role, Family] = {
            role: named_family(role, pattern, signals, place)
            for role, pattern in settings.column.items()
            if role in JUDGES and pattern.lower() != LEFT_OUT
        }
        self.warnings: list[str] = []

    def find_voltage(self) -> None:
        if "voltage" in self.chosen:
            return
        ranked = self._ranked("voltage")
        numbered = [(fit, family) for fit, family in ranked if len(family) > 1]
        lone = [(fit, family) for fit, family in ranked if len(family) == 1]
        numbered = [entry for entry in numbered if like_a_cell(entry[1].typical)] or numbered
        if lone and all(fit == Fit.STAND_IN or "aux" in family.name.words for fit, family in numbered):
            # A cycler's own reading outranks that of its extra channel V1.
            plain = [
                entry
                for entry in lone
                if entry[0] == lone[0][0] and not any(map(str.isdigit, entry[1].pattern))
            ]
            self._require("voltage", plain or lone)
        elif summing := self._summing_to_the_pack([family for _, family in numbered]):
            self.chosen["voltage"] = summing
        else:
            self._require(
                "voltage", [entry for entry in numbered if entry[1].name.words & CELL_WORDS] or numbered
            )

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
            self._refuse_several_packs(ranked)
            self._require("current", self._answered_by_the_cells(ranked))
            self._mention_rivals("current", [family for fit, family in ranked if fit >= Fit.LIKELY])

    def find_temperature(self) -> None:
        ranked = self._ranked("temperature")
        possible = [entry for entry in ranked if is_possible_probe(entry[1], self.settings)]
        if not (ranked := possible or [entry for entry in ranked if entry[0] >= Fit.LIKELY]):
            return
        single_cell = len(self.chosen["voltage"]) == 1

        def merit(entry: tuple[Fit, Family]) -> tuple[int, ...]:
            fit, family = entry
            unit = family.name.unit
            return (
                family.pattern.lower() in NATIVE_NAMES and (len(family) > 1 or single_cell),
                fit >= Fit.LIKELY,
                fit >= Fit.POSSIBLE,
                len(family) > 1 and not single_cell,
                bool(family.name.words & CELL_WORDS),
                self._kinship(family),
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
        roles: list[Role] = ["soc_ref", "bms_soc"]
        roles += ["pack_voltage", "balancing"] if cells > 1 else []
        if cells == 1 and "voltage" not in self.settings.column:
            roles.append("pack_voltage")  # it would show that the one cell is not all
        for role in roles:
            best = self._best(self._ranked(role, at_least=Fit.LIKELY))
            if len(best) == 1 and (role != "balancing" or len(best[0]) == cells):
                self.chosen[role] = best[0]

    def _ranked(self, role: Role, at_least: Fit = Fit.STAND_IN) -> Ranked:
        if role in self.settings.column:
            return []
        taken = {signal.name for family in self.chosen.values() for signal in family.members.values()}
        families = group(signal for signal in self.signals if signal.name not in taken)
        if role not in PER_CELL_ROLES:
            families = [
                Family.single(signal)
                for family in families
                if not (family.name.words & CELL_WORDS and len(family) > 1)
                for signal in family.members.values()
            ]
        cells = self.chosen.get("voltage")
        device_words = cells.name.words - CELL_WORDS - NEUTRAL if cells and len(cells) > 1 else frozenset()
        judged = [(fit_of(role, family, device_words), family) for family in families]
        return sorted((entry for entry in judged if entry[0] >= at_least), key=lambda entry: -entry[0])

    def _kinship(self, family: Family) -> int:
        """How many whole parts of its name it shares with the cells, as `bms2_current` with `bms2_cell_1`."""
        cells = self.chosen.get("voltage")
        pairs = zip(cells.pattern.partition("{")[0] if cells else "", family.pattern, strict=False)
        return sum(not own.isalnum() for own, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))

    def _best(self, ranked: Ranked) -> list[Family]:
        best = [family for fit, family in ranked if fit == ranked[0][0]]
        nearest = max(map(self._kinship, best), default=0)
        return [family for family in best if self._kinship(family) == nearest]

    def _require(self, role: Role, ranked: Ranked) -> None:
        best = self._best(ranked)
        best = [family for family in best if family.pattern.lower() in NATIVE_NAMES][:1] or best
        if not best:
            raise refusals.absent(role, self.signals, self.place)
        if len(best) > 1:
            raise refusals.unclear(role, best, self.place)
        self.chosen[role] = best[0]

    def _summing_to_the_pack(self, families: list[Family]) -> Family | None:
        """Of several that read as cells, the one that adds up to the pack's voltage, or all if they do."""
        families = [family for family in families if reads_as_cells(family)]
        if len(families) < 2:
            return None
        packs = [family.typical for _, family in self._ranked("pack_voltage", at_least=Fit.LIKELY)]

        def adds_up(family: Family) -> bool:
            totals = family.total, family.total / 1000
            return any(abs(total - pack) < SUM_TOLERANCE * pack for total in totals for pack in packs)

        fitting = list(filter(adds_up, families)) or list(filter(adds_up, [Family.joined(families)]))
        return fitting[0] if len(fitting) == 1 else None

    def _answered_by_the_cells(self, ranked: Ranked) -> Ranked:
        """Where several names could be the current, those that the values speak for."""
        if len(ranked) < 2:
            return ranked
        responses = [_response(self.chosen["voltage"], family.first) for _, family in ranked]
        if any(response > CLEAR_RESPONSE for response in responses):
            return [e for e, response in zip(ranked, responses, strict=True) if not response < NO_RESPONSE]
        best = [entry for entry in ranked if entry[0] == ranked[0][0]]
        return [entry for entry in best if entry[1].first.typical != 0] or best

    def _refuse_several_packs(self, currents: Ranked) -> None:
        """Modules that each have a current of their own are packs, and must not be read as one string."""
        cells = self.chosen["voltage"]
        modules = {numbers[0]: None for numbers in cells.members if len(numbers) == 2}
        if "voltage" in self.settings.column or len(modules) < 2:
            return
        best = [family.first for fit, family in currents if fit == currents[0][0]]
        if any([numbers[:1] for numbers in own.members] == [(m,) for m in modules] for own in group(best)):
            raise refusals.several_packs(cells, len(modules), self.place)

    def _mention_rivals(self, role: Role, rivals: list[Family]) -> None:
        others = [family.pattern for family in rivals if family.pattern != self.chosen[role].pattern]
        if others:
            self.warnings.append(
                f"The {role} is taken from {self.chosen[role].pattern}, not from {listing(others)}. "
                f"To change that: {column_flag(role, others[0])}"
            )


def _response(cells: Family, current: Signal) -> float:
    """How closely the cells follow the steps of this current, 0..1. NaN if there is too little to go by."""
    if len(current.values) <= FEWEST_STEPS or len(cells.first.values) != len(current.values):
        return math.nan
    with np.errstate(all="ignore"):
        steps = np.diff([np.abs(cells.first.values), current.values])
        steps = steps[:, np.isfinite(steps).all(axis=0)]
        if steps.shape[1] < FEWEST_STEPS or not steps[0].any():
            return math.nan
        return abs(float(np.corrcoef(steps)[0, 1])) if steps[1].any() else 0.0
