"""Judges by its name, unit and values how well a family of signals fits a role."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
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
    "ohm ohms impedance ir capacity energy power ah mah wh kwh w kw soh over under ov uv capacitance "
    "cycle cyc counter unknown reserved"
)
OTHER_DEVICES = word_set(
    "motor inverter charger dcdc ac lv heater heating pump fan compressor solar pv grid load phase mos "
    "mosfet fet pcb board cpu chip ic die coolant inlet outlet cabin brake tire tyre oil wire evse obc "
    "regen cable coil pilot latch door circuit ldc adapter"
)
SURROUNDINGS = word_set("ambient amb chamber environment env air outside room")
AUXILIARY = word_set("aux auxiliary auxillary")
WHOLE_PACK = word_set("pack hv string stack total sum 总")
BALANCING = word_set("balancing balance balancer bal bleed bleeding")
CHARGE, DISCHARGE = word_set("charge charging chg"), word_set("discharge discharging dchg dischg dsg")
TWELVE_VOLT = re.compile(r"(?<!\d)12[ _]?v(?!olt)", re.IGNORECASE)
CELL_VOLTS = (0.05, 5.5)
CELL_MILLIVOLTS = (1000, 5500)
WORKING_CELL_V = (1.5, 4.6)
"""From an empty LTO cell to a full layered oxide. Only half cells in a lab lie below."""
FEWEST_UNNAMED_CELLS = 3
CELL_LIKENESS = 0.15
"""Most cells of a pack lie within this share of their median."""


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


def fit_of(role: Role, family: Family, device_words: frozenset[str] = frozenset()) -> Fit:
    """`device_words` name the BMS itself, as in `sensor.solar_shed_current`, and so say nothing."""
    signal, name = family.first, family.name
    if device_words <= name.words:
        name = replace(name, words=name.words - device_words)
    if signal.unit.strip(" -") and not find_unit(signal.unit) and role != "balancing":
        return Fit.NONE
    if family.blank or (len(family) == 1 and TWELVE_VOLT.search(signal.name) and not name.words & CELL_WORDS):
        return Fit.NONE
    is_of_cells = role == "voltage" and name.words & CELL_WORDS and reads_as_cells(family)
    if name.words & NOT_READINGS or (name.words & OTHER_DEVICES and not is_of_cells):
        return Fit.NONE
    return JUDGES[role](name, family)


def like_a_cell(typical: float) -> bool:
    """Whether a value could be a cell's voltage, in V or in mV."""
    return any(low <= abs(typical) <= high for low, high in (CELL_VOLTS, CELL_MILLIVOLTS))


def like_a_working_cell(value: float) -> bool:
    return any(WORKING_CELL_V[0] <= abs(value) / scale <= WORKING_CELL_V[1] for scale in (1, 1000))


def reads_as_cells(family: Family) -> bool:
    """Whether the values alone show a string of cells: alike, in a cell's range, and no small counts."""
    usual = abs(family.typical)
    seen = [abs(signal.typical) for signal in family.members.values() if abs(signal.typical) > 0]
    alike = [value for value in seen if abs(value - usual) < CELL_LIKENESS * usual]
    are_counts = usual < CELL_VOLTS[1] and all(float(value).is_integer() for value in seen)
    is_string = len(alike) >= max(FEWEST_UNNAMED_CELLS, 0.75 * len(seen))
    return is_string and like_a_working_cell(usual) and not are_counts


def _by_words(words: frozenset[str], vetoes: frozenset[str]) -> Fit:
    if words & vetoes:
        return Fit.NONE
    if words <= NEUTRAL | CELL_WORDS:
        return Fit.PLAIN
    return Fit.LIKELY if words & (BATTERY_WORDS | CELL_WORDS) else Fit.POSSIBLE


def _current(name: Name, family: Family) -> Fit:
    vetoes = LOWEST | HIGHEST | BALANCING | AUXILIARY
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
    if len(family) == 1:
        return _lone_voltage(name, family, vetoes)
    fit = Fit.NONE
    if name.quantity == "voltage":
        fit = _by_words(name.words - {"c", "m"}, vetoes)
    elif name.quantity is not None or name.unit is not None or "t" in name.words:
        return Fit.NONE
    elif name.words & (CELL_WORDS | {"c"}) and name.words - {"c", "m"} <= CELL_WORDS | NEUTRAL:
        fit = Fit.PLAIN
    elif name.words & CELL_WORDS and like_a_cell(family.typical):
        fit = min(_by_words(name.words, vetoes), Fit.POSSIBLE)
    elif reads_as_cells(family):
        fit = min(_by_words(name.words, vetoes), Fit.STAND_IN)
    if like_a_cell(family.typical) or name.words & CELL_WORDS:
        return fit
    return min(fit, Fit.POSSIBLE) if math.isnan(family.typical) or fit == Fit.PLAIN else Fit.NONE


def _lone_voltage(name: Name, family: Family, vetoes: frozenset[str]) -> Fit:
    """A log is of one cell only if its values say so, or if there are none to go by."""
    typical = family.first.typical
    if name.quantity != "voltage" or (name.words & WHOLE_PACK and not like_a_working_cell(typical)):
        return Fit.NONE
    fit = _by_words(name.words, vetoes)
    is_unseen = math.isnan(typical) and fit == Fit.PLAIN and not name.words & BATTERY_WORDS
    is_cell = like_a_cell(typical) or (name.unit is not None and like_a_cell(typical * name.unit.scale))
    return fit if is_cell or is_unseen else Fit.NONE


def _pack_voltage(name: Name, family: Family) -> Fit:
    vetoes = SUMMARIES | CELL_WORDS | CHARGE | DISCHARGE | BALANCING | AUXILIARY
    return _by_words(name.words, vetoes) if name.quantity == "voltage" else Fit.NONE


_WITH_LETTER_T = NEUTRAL | CELL_WORDS | HIGHEST | {"m", "c"}


def _temperature(name: Name, family: Family) -> Fit:
    lettered = name.quantity is None and name.unit is None and "t" in name.words
    if name.quantity != "temperature" and not (lettered and name.words <= _WITH_LETTER_T):
        return Fit.NONE
    words = name.words - {"aux", "m"} if len(family) > 1 else name.words - {"aux"}
    fit = _by_words(words, BALANCING | LOWEST)
    return min(fit, Fit.STAND_IN) if words & (SUMMARIES | SURROUNDINGS) else fit


def _bms_soc(name: Name, family: Family) -> Fit:
    if name.quantity != "share":
        return Fit.NONE
    if re.search(r"soc|state.?of.?charge", family.pattern, re.IGNORECASE):
        return _by_words(name.words, SUMMARIES | AUXILIARY | {"ref", "reference", "true"})
    is_level = name.words & BATTERY_WORDS and name.words <= BATTERY_WORDS | {"level", "remaining"}
    return Fit.LIKELY if is_level else Fit.NONE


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
