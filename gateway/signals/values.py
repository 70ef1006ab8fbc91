"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from gateway.config.units import find_unit

Decimal = Literal["point", "comma", "point or comma"]
WORDS = {
    **dict.fromkeys(
        ("", "-", "--", "---", "?", "na", "n/a", "#n/a", "nan", "none", "null", "unavailable", "unknown"),
        math.nan,
    ),
    **dict.fromkeys(("undefined", "<nil>", "nodata"), math.nan),
    **dict.fromkeys(("true", "on", "yes"), 1.0),
    **dict.fromkeys(("false", "off", "no"), 0.0),
}
LONGEST_NUMBER = 60
LARGEST_NUMBER = 1e30
"""Nothing measured is larger, and the square of this is still a number."""
MIXED_SHARE = 0.1
_TIDY = str.maketrans("\u2212\u2013", "--", " \t'\u2019")
_NUMBER = {
    decimal: re.compile(
        rf"([-+]?(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?)([^\d.,:/-]*)"
    )
    for decimal, mark, group in (("point", ".", ","), ("comma", ",", "."), ("point or comma", ".,", " "))
}
_TO_PYTHON = {
    "point": str.maketrans("", "", ","),
    "comma": str.maketrans(",", ".", "."),
    "point or comma": str.maketrans(",", ".", ""),
}


def split_number(text: str, decimal: Decimal) -> tuple[float, str] | None:
    """A value and the symbol of the unit written after it, if any. A word for no value is NaN."""
    text = (text if text.isascii() else unicodedata.normalize("NFKC", text)).translate(_TIDY)
    if (word := WORDS.get(text.lower())) is not None:
        return word, ""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    found = _NUMBER[decimal].fullmatch(text) if len(text) <= LONGEST_NUMBER else None
    unit = find_unit(found[2]) if found and found[2] else None
    if not found or (found[2] and not unit):
        return None
    try:
        value = float(found[1].translate(_TO_PYTHON[decimal]))
    except ValueError:
        return None
    return (value, unit.symbol if unit else "") if abs(value) < LARGEST_NUMBER else None


def in_unit(value: float, written: str, wanted: str) -> float | None:
    """A value in its column's unit, as 500 mA among amperes. None if the two measure different things."""
    if written in ("", wanted):
        return value
    own, other = find_unit(written), find_unit(wanted)
    if own is None or other is None or own.quantity != other.quantity:
        return None
    return (value * own.scale + own.offset - other.offset) / other.scale


def is_number(text: str) -> bool:
    has_digit = any(character.isdigit() for character in text[:LONGEST_NUMBER])
    return has_digit and bool(split_number(text, "point") or split_number(text, "comma"))


def decimal_mark(fields: Iterable[str]) -> Decimal:
    """The mark under which more of the fields are numbers.

    Where both read alike, as with 3,912 and 3.912, a mark is a decimal mark and groups no thousands. A log
    that was put together under two locales has both.
    """
    commas = points = marks = 0
    for text in fields:
        if "," in text or "." in text:
            as_comma, as_point = bool(split_number(text, "comma")), bool(split_number(text, "point"))
            commas, points = commas + (as_comma > as_point), points + (as_point > as_comma)
            marks += (as_comma and as_point) * (1 if "," in text else -1)
    if min(commas, points) > max(1, MIXED_SHARE * (commas + points)):
        return "point or comma"
    return "comma" if (commas - points or marks) > 0 else "point"
