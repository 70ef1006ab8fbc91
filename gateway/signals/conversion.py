"""From a source's raw values to volts, amperes (positive when charging), Celsius and SOC 0..1."""

import math
from dataclasses import dataclass

from gateway.config.log import MappingSettings
from gateway.config.signal_roles import ROLE_QUANTITIES, Role
from gateway.config.units import find_unit


@dataclass(frozen=True, slots=True)
class Conversion:
    scale: float = 1.0
    offset: float = 0.0
    invalid: tuple[float, ...] = ()
    """Raw values that stand for no reading."""

    def __call__(self, raw: float) -> float:
        return math.nan if raw in self.invalid else raw * self.scale + self.offset


def conversion_for(role: Role, settings: MappingSettings, unit: str = "") -> Conversion:
    """Scale and offset come first, then the unit, then the sign. The settings outrank the source's `unit`."""
    scale, offset = settings.scale.get(role, 1.0), settings.offset.get(role, 0.0)
    known = find_unit(settings.unit.get(role) or unit or ("%" if role == "bms_soc" else ""))
    if known and known.quantity == ROLE_QUANTITIES.get(role):
        scale, offset = scale * known.scale, offset * known.scale + known.offset
    if role == "current" and settings.current_positive == "discharge":
        scale, offset = -scale, -offset
    return Conversion(scale, offset, settings.invalid.get(role, ()))
