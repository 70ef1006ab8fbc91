"""Turns the signals chosen for each role into numbered channels."""

from gateway.config.log import MappingSettings
from gateway.config.signal_roles import ROLE_QUANTITIES, Role
from gateway.errors import InputError
from gateway.signals.channels import Channel, Mapping, Signal
from gateway.signals.conversion import conversion_for
from gateway.signals.families import Family
from gateway.signals.names import parse_name

MAX_CELLS = 2000
"""A 1,500 V string of LTO cells has 650."""
ASSUMED_UNITS = {"current": "A", "voltage": "V", "temperature": "C"}


def build_mapping(chosen: dict[Role, Family], settings: MappingSettings, place: str) -> Mapping:
    mapping = Mapping()
    for role in (*ROLE_QUANTITIES, "balancing"):
        if (family := chosen.get(role)) is None:
            continue
        if len(family) > MAX_CELLS:
            raise InputError(f"{place}: {family.pattern} fits {len(family)} names; the limit is {MAX_CELLS}")
        indices = _indices(family)
        mapping.patterns[role] = family.pattern
        mapping.remarks[role] = ", ".join(_remarks(role, family, indices, settings))
        mapping.channels += [
            Channel(signal.name, role, index, conversion_for(role, settings, stated_unit(signal)))
            for index, signal in zip(indices, family.members.values(), strict=True)
        ]
        if role == "voltage" and (missing := sorted(set(range(indices[-1])) - set(indices))):
            cells = ", ".join(str(index + 1) for index in missing)
            mapping.warnings.append(f"{family.pattern} has a gap: there are no readings for cell {cells}.")
    return mapping


def stated_unit(signal: Signal) -> str:
    unit = parse_name(signal.name, signal.unit).unit
    return unit.symbol if unit else ""


def _indices(family: Family) -> list[int]:
    """Numbers from 0 or from 1 keep their places, small gaps included. Any others are counted through."""
    if len(family) > 1 and all(len(numbers) == 1 for numbers in family.members):
        numbers = [number for (number,) in family.members]
        indices = [number - min(numbers[0], 1) for number in numbers]
        if indices[-1] + 1 - len(indices) <= max(1, len(indices) // 4):
            return indices
    return list(range(len(family)))


def _remarks(role: Role, family: Family, indices: list[int], settings: MappingSettings) -> list[str]:
    remarks = []
    if len(family) > 1:
        remarks.append(f"{indices[-1] + 1} {'probes' if role == 'temperature' else 'cells'}")
        if role == "voltage" and next(iter(family.members)) != (indices[0] + 1,):
            remarks.append(f"cell {indices[0] + 1} is {family.first.name}")
    if role in settings.scale:
        remarks.append(f"times {settings.scale[role]:g}")
    if role in settings.offset:
        remarks.append(f"offset {settings.offset[role]:+g}")
    if unit := settings.unit.get(role) or stated_unit(family.first):
        remarks.append(unit)
    elif assumed := ASSUMED_UNITS.get(ROLE_QUANTITIES.get(role, "")):
        remarks.append(f"taken as {assumed}")
    return remarks
