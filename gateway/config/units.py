"""The units that sources use, in their usual spellings."""

import unicodedata
from dataclasses import dataclass
from typing import Literal

Quantity = Literal["time", "current", "voltage", "temperature", "share", "charge", "other"]


@dataclass(frozen=True, slots=True)
class Unit:
    """value * scale + offset is in seconds, amperes, volts, Celsius, a share of 1, or ampere-hours."""

    symbol: str
    quantity: Quantity
    spellings: str
    scale: float = 1.0
    offset: float = 0.0


UNITS = (
    Unit("s", "time", "s sec secs second seconds"),
    Unit("ms", "time", "ms msec millis millisecond milliseconds", 1e-3),
    Unit("us", "time", "us μs micros microsecond microseconds", 1e-6),
    Unit("ns", "time", "ns nanosecond nanoseconds", 1e-9),
    Unit("min", "time", "min mins minute minutes", 60),
    Unit("h", "time", "h hr hrs hour hours", 3600),
    Unit("d", "time", "d day days", 86400),
    Unit("A", "current", "a amp amps ampere amperes adc"),
    Unit("mA", "current", "ma milliamp milliamps milliampere", 1e-3),
    Unit("uA", "current", "ua μa microampere", 1e-6),
    Unit("kA", "current", "ka", 1e3),
    Unit("V", "voltage", "v volt volts vdc"),
    Unit("mV", "voltage", "mv millivolt millivolts", 1e-3),
    Unit("uV", "voltage", "uv μv microvolt", 1e-6),
    Unit("C", "temperature", "c degc oc celsius degreec degreesc degreecelsius degreescelsius"),
    Unit("F", "temperature", "f degf fahrenheit", 5 / 9, -32 * 5 / 9),
    Unit("K", "temperature", "k kelvin", 1, -273.15),
    Unit("%", "share", "% pct percent", 0.01),
    Unit("fraction", "share", "fraction"),
    Unit("Ah", "charge", "ah a.h ahr"),
    Unit("mAh", "charge", "mah ma.h", 1e-3),
    # No role has these. Knowing them keeps a column of microfarads from passing for Fahrenheit.
    Unit("other", "other", "other w mw kw wh w.h mwh kwh ohm ohms mohm kohm ω mω kω uf μf mf nf hz rpm"),
)
_BY_SPELLING = {spelling: unit for unit in UNITS for spelling in unit.spellings.split()}
# Brackets, and what a degree sign turns into on its way through the wrong code page.
_DECORATION = str.maketrans("", "", " _()[]°\ufffd?Â¡ã")


def find_unit(text: str) -> Unit | None:
    text = text.replace("¡æ", "C")  # the one-letter sign for Celsius, from a Chinese code page
    return _BY_SPELLING.get(unicodedata.normalize("NFKC", text).translate(_DECORATION).lower())


def symbols_of(quantity: Quantity) -> list[str]:
    return [unit.symbol for unit in UNITS if unit.quantity == quantity]
