"""Takes a name such as `BMSCellVoltage_12 [mV]` apart into words and a unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from gateway.config.units import Quantity, Unit, find_unit


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


QUANTITY_WORDS: dict[Quantity, str] = {
    "time": "time timestamp stamp date datetime epoch unix ts utc realtime elapsed uptime changed "
    "zeit zeitstempel uhrzeit datum heure fecha hora tiempo 时间",
    "current": "current curr cur amperage i strom courant corriente corrente 电流",
    "voltage": "voltage voltages vol vlt u potential ecell ewe spannung tension voltaje tensione 电压",
    "temperature": "temperature temperatures temp temps tmp therm thermistor ntc temperatur temperatura 温度",
    "share": "soc",
}
BATTERY_WORDS = word_set("battery batt bat pack bms hv string stack batterie akku 电池")
CELL_WORDS = word_set("cell cells cp brick zelle zellen cellule celda 单体")
_QUANTITY_OF = {word: quantity for quantity, words in QUANTITY_WORDS.items() for word in words.split()}
# Words that may run together without a capital or a separator, as in "cellvoltage" and "vbat".
_JOINABLE = "|".join(
    sorted(
        {word for word in _QUANTITY_OF if (len(word) > 2 and word != "vol") or not word.isascii()}
        | BATTERY_WORDS
        | CELL_WORDS
        | {"volts", "volt", "amps", "max", "min", "avg", "test", "step", "total", "probe", "总"}
        | {"v", "i", "u", "t"},
        key=lambda word: (-len(word), word),
    )
)
_JOINED, _JOINED_PART = re.compile(f"(?>{_JOINABLE}){{2,4}}"), re.compile(_JOINABLE)
_WORD = re.compile(
    r"(?<![a-z])(?:mAh|[mμ][VAF])(?![a-z])|m[VA]$|So[CH]|(?:BMS|SOC)(?=[a-z])"
    r"|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|%|[^\W\d_A-Za-z]+"
)
_STATED_UNIT = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]|/([^/]*)$")
_MILLI = r"(?:(?<![a-z])m|milli[\W_]?)"
_SHORT_FORMS = {
    re.compile(spelling, re.IGNORECASE): short
    for spelling, short in {
        r"state[\W_]?of[\W_]?charge": " soc ",
        rf"{_MILLI}amp(?:ere)?[\W_]?h(?:ou)?rs?": " mAh ",
        r"amp(?:ere)?[\W_]?h(?:ou)?rs?": " Ah ",
        rf"{_MILLI}amp(?:ere)?s?": " mA ",
        rf"{_MILLI}volts?(?!age)": " mV ",
    }.items()
}
_MEASURED = (
    BATTERY_WORDS | CELL_WORDS | word_set("t probe sensor shunt surface module ambient chamber max min")
)
"""Words after which a lone letter is a unit, as in `Pack T1 C`."""
_ACCENTS = re.compile("[\u0300-\u036f]")
LONGEST_NAME = 200


@dataclass(frozen=True, slots=True)
class Name:
    words: frozenset[str]
    """In lower case, without the numbers, the unit and the words for the quantity."""
    quantity: Quantity | None
    unit: Unit | None


@lru_cache(maxsize=4096)
def parse_name(text: str, stated_unit: str = "") -> Name:
    """What a name says of itself. It has no quantity if its words and its unit disagree."""
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", text[:LONGEST_NAME]))
    for spelling, short in _SHORT_FORMS.items():
        text = spelling.sub(short, text)
    text, unit = _split_unit(text)
    words = [part for word in _WORD.findall(text) for part in _split_joined(word.lower())]
    named = {_QUANTITY_OF[word] for word in words if word in _QUANTITY_OF}
    if "time" in named or "t" in words[:1]:
        named.discard("current")  # as in "current time"
    if unit is None and words and (last := _unit_word(text, words, named)):
        unit, words = last, words[:-1]
    unit = find_unit(stated_unit) or unit
    if not named and unit is None:
        named = {found.quantity for word in words if word in _TELLING_UNITS and (found := find_unit(word))}
    quantities = named | {unit.quantity} if unit else named
    rest = frozenset(word for word in words if word not in _QUANTITY_OF and word not in _TELLING_UNITS)
    return Name(rest, quantities.pop() if len(quantities) == 1 else None, unit)


_TELLING_UNITS = ("v", "mv", "volt", "volts", "amp", "amps")
"""Units that name the quantity wherever they stand, as in `VoltCell3`."""


def _split_unit(text: str) -> tuple[str, Unit | None]:
    for found in _STATED_UNIT.finditer(text):
        if unit := find_unit(found[found.lastindex or 0]):
            if found[0].startswith("/") and re.search(r"[(\[]", text) and not re.search(r"[)\]]\s*/", text):
                continue  # the tail of a rate, as in "(V/s)"
            return f"{text[: found.start()]} {text[found.end() :]}", unit
    return text, None


def _unit_word(text: str, words: list[str], named: set[Quantity]) -> Unit | None:
    """The last word as a unit, unless it means something else, as in `voltage_min`.

    A lone letter needs support from the rest of the name: `Cycle C`, `M01C01` and `Unknown_11A` have no unit.
    """
    *others, last = words
    unit = find_unit(last)
    if unit is None or named:
        return unit if unit and unit.quantity in named else None
    if len(last) > 1 or last in "v%":
        return unit
    if not others:
        return unit if text.strip().lower() in ("a", "s") else None
    is_suffix = text.lower().endswith(f"_{last}")
    numbers_something = re.search(rf"{last}\d+\W*$", text, re.IGNORECASE)
    return unit if is_suffix or (set(others) <= _MEASURED and not numbers_something) else None


def _split_joined(word: str) -> list[str]:
    if word in _QUANTITY_OF or find_unit(word) or not _JOINED.fullmatch(word):
        return [word]
    return _JOINED_PART.findall(word)
