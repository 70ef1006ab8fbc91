"""Judges by its name, unit and values how well a family of signals fits a role."""

import math
import re
from collections.abc import Callable
from enum import IntEnum

from gateway.config.signal_roles import Role
from gateway.config.units import find_unit
from gateway.signals.families import Family
from gateway.signals.names import BATTERY_WORDS, CELL_WORDS, Name, word_set

NEUTRAL = BATTERY_WORDS | word_set(
    "value val state measured meas actual act raw inst instant instantaneous terminal total sum main dc net "
    "sensor shunt hall probe surface module mod no in of deg degree degrees data veh vehicle b t 总"
)
"""Words that leave a name's meaning as it is."""
LOWEST, HIGHEST = word_set("min minimum lowest low 最低"), word_set("max maximum highest high 最高")
SUMMARIES = LOWEST | HIGHEST | word_set("avg average mean median m")
NOT_READINGS = word_set(
    "limit lim limits limiting threshold target set setpoint request requested req demand allowed available "
    "nominal rated control cutoff protection recovery calibration offset range delta diff difference spread "
    "dev deviation sigma std rate dt dv dq id index idx num number count flag flags status error err fault "
    "alarm warning valid invalid mux multiplexer mode ocv open model estimate est predicted resistance res "
    "ohm ohms impedance ir capacity energy power ah mah wh kwh w kw soh over under ov uv"
)
OTHER_DEVICES = word_set(
    "motor inverter charger dcdc ac lv heater heating pump fan compressor solar pv grid load phase mos "
    "mosfet fet pcb board cpu chip ic die coolant inlet outlet cabin brake tire tyre oil wire evse obc "
    "regen cable coil pilot latch door"
)
SURROUNDINGS = word_set("ambient amb chamber environment env air outside room")
BALANCING = word_set("balancing balance balancer bal bleed bleeding")
CHARGE, DISCHARGE = word_set("charge charging chg"), word_set("discharge discharging dchg dischg dsg")
TWELVE_VOLT = re.compile(r"(?<![\d_ ])12 ?v|^12 ?v", re.IGNORECASE)
CELL_VOLTS = (0.05, 5.5)
CELL_MILLIVOLTS = (1000, 5500)


class Fit(IntEnum):
    NONE = 0
    STAND_IN = 1
    """Better than nothing, as the chamber's temperature is."""
    POSSIBLE = 2
    """The right quantity, among words that are not understood."""
    LIKELY = 3
    """Likewise, but of the battery."""
    PLAIN = 4
    """Every word is understood."""


def fit_of(role: Role, family: Family) -> Fit:
    signal = family.first
    if signal.unit.strip(" -") and not find_unit(signal.unit) and role != "balancing":
        return Fit.NONE
    if family.name.words & (NOT_READINGS | OTHER_DEVICES) or family.blank:
        return Fit.NONE
    if len(family) == 1 and TWELVE_VOLT.search(signal.name):
        return Fit.NONE
    return JUDGES[role](family.name, family)


def like_a_cell(typical: float) -> bool:
    """Whether a value could be a cell's voltage, in V or in mV."""
    return any(low <= abs(typical) <= high for low, high in (CELL_VOLTS, CELL_MILLIVOLTS))


def _by_words(words: frozenset[str], vetoes: frozenset[str]) -> Fit:
    if words & vetoes:
        return Fit.NONE
    if words <= NEUTRAL | CELL_WORDS:
        return Fit.PLAIN
    return Fit.LIKELY if words & (BATTERY_WORDS | CELL_WORDS) else Fit.POSSIBLE


def _current(name: Name, family: Family) -> Fit:
    vetoes = LOWEST | HIGHEST | BALANCING | {"aux"}
    one_way = bool(name.words & CHARGE) != bool(name.words & DISCHARGE)
    return _by_words(name.words, vetoes) if name.quantity == "current" and not one_way else Fit.NONE


def _one_way_current(own: frozenset[str]) -> Callable[[Name, Family], Fit]:
    def judge(name: Name, family: Family) -> Fit:
        if name.quantity != "current" or not name.words & own:
            return Fit.NONE
        return _by_words(name.words - own, SUMMARIES | CHARGE | DISCHARGE)

    return judge


def _voltage(name: Name, family: Family) -> Fit:
    vetoes = SUMMARIES - {"m"} | BALANCING | CHARGE | DISCHARGE
    numbered = len(family) > 1
    if name.quantity == "voltage":
        fit = _by_words(name.words - {"c", "m"} if numbered else name.words, vetoes)
    elif name.quantity is None and name.unit is None and numbered and "t" not in name.words:
        bare = name.words and name.words - {"c", "m"} <= CELL_WORDS | NEUTRAL
        fit = Fit.PLAIN if bare and name.words & (CELL_WORDS | {"c"}) else Fit.NONE
        if not fit and name.words & CELL_WORDS and like_a_cell(family.typical):
            fit = min(_by_words(name.words, vetoes), Fit.POSSIBLE)
    else:
        return Fit.NONE
    if like_a_cell(family.typical) or (numbered and name.words & CELL_WORDS):
        return fit
    if numbered:
        return min(fit, Fit.POSSIBLE) if math.isnan(family.typical) or fit == Fit.PLAIN else Fit.NONE
    return (
        fit
        if math.isnan(family.typical) and fit == Fit.PLAIN and not name.words & BATTERY_WORDS
        else Fit.NONE
    )


def _pack_voltage(name: Name, family: Family) -> Fit:
    vetoes = SUMMARIES | CELL_WORDS | CHARGE | DISCHARGE | BALANCING
    return _by_words(name.words, vetoes) if name.quantity == "voltage" else Fit.NONE


def _temperature(name: Name, family: Family) -> Fit:
    lettered = name.quantity is None and name.unit is None and "t" in name.words
    if name.quantity != "temperature" and not (lettered and name.words <= NEUTRAL | CELL_WORDS):
        return Fit.NONE
    words = name.words - {"aux", "m"} if len(family) > 1 else name.words - {"aux"}
    fit = _by_words(words, BALANCING | LOWEST)
    return min(fit, Fit.STAND_IN) if words & (SUMMARIES | SURROUNDINGS) else fit


def _bms_soc(name: Name, family: Family) -> Fit:
    if name.quantity != "share" or "soc" not in re.sub(r"tate.?of.?charge", "oc", family.pattern.lower()):
        return Fit.NONE
    return _by_words(name.words, SUMMARIES | {"ref", "reference", "true"})


def _soc_ref(name: Name, family: Family) -> Fit:
    return Fit.PLAIN if name.quantity == "share" and name.words in ({"ref"}, {"reference"}) else Fit.NONE


def _balancing(name: Name, family: Family) -> Fit:
    if name.quantity is None and name.words & BALANCING and len(family) > 1:
        return _by_words(name.words - BALANCING - {"active", "on"}, frozenset())
    return Fit.NONE


JUDGES: dict[Role, Callable[[Name, Family], Fit]] = {
    "current": _current,
    "charge_current": _one_way_current(CHARGE),
    "discharge_current": _one_way_current(DISCHARGE),
    "voltage": _voltage,
    "temperature": _temperature,
    "pack_voltage": _pack_voltage,
    "bms_soc": _bms_soc,
    "soc_ref": _soc_ref,
    "balancing": _balancing,
}
