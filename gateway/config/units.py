"""The units that sources use, in their usual spellings."""

import unicodedata
from dataclasses import dataclass
from typing import Literal

Quantity = Literal["time", "current", "voltage", "temperature", "share"]


@dataclass(frozen=True, slots=True)
class Unit:
    """value * scale + offset is in seconds, amperes, volts, Celsius, or a share of 1."""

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
)
_BY_SPELLING = {spelling: unit for unit in UNITS for spelling in unit.spellings.split()}
# Brackets, and what a degree sign turns into on its way through the wrong code page.
_DECORATION = str.maketrans("", "", " _()[]°\ufffd?Â¡ã")


def find_unit(text: str) -> Unit | None:
    return _BY_SPELLING.get(unicodedata.normalize("NFKC", text).translate(_DECORATION).lower())


def symbols_of(quantity: Quantity) -> list[str]:
    return [unit.symbol for unit in UNITS if unit.quantity == quantity]
