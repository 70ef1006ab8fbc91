"""Dates, clock times and durations in their usual spellings."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
DAY_S = 86400
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
FIRST_TWO_DIGIT_YEAR = 1969
LONGEST_TIME = 80
_CLOCK = (
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d*)?))?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
)
_PART = rf"\d{{1,4}}|(?:{'|'.join(MONTHS)})[a-z]*"
_BETWEEN = r"(?:st|nd|rd|th)?[-./, 年月]+"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?(?P<a>{_PART}){_BETWEEN}(?P<b>{_PART}){_BETWEEN}"
    rf"(?P<c>\d{{1,4}})[.日]?(?:(?:[t_, -]+|\sat\s){_CLOCK})?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_DURATION = re.compile(rf"(?:(?P<days>\d{{1,5}})\s*(?:d|days?,?|\.)\s*)?{_CLOCK}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T\d")


def _tidy(text: str) -> str:
    return " ".join(text[:LONGEST_TIME].lower().split())


def is_date(text: str) -> bool:
    return bool(_ISO.match(text.strip()) or _DATE.fullmatch(_tidy(text)))


def has_clock(text: str) -> bool:
    return ":" in text or bool(_ISO.match(text.strip()) and "T" in text)


def duration_s(text: str) -> float:
    """A time of day or an elapsed time, such as 9:29:22 PM, 29:20:19.688 or 0d 00:00:5; else NaN."""
    found = _DURATION.fullmatch(_tidy(text))
    return math.nan if found is None else int(found["days"] or 0) * DAY_S + _clock_s(found)


def _clock_s(found: re.Match[str]) -> float:
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    return hour * 3600 + int(found["minute"] or 0) * 60 + float((found["second"] or "0").replace(",", "."))


def date_order_of(texts: Iterable[str]) -> DateOrder | None:
    """The order that the first telling date shows; None if none tells."""
    for text in texts:
        if _ISO.match(text.strip()):
            return "ymd"
        if found := _DATE.fullmatch(_tidy(text)):
            first, second = found["a"], found["b"]
            if not first.isdigit():
                return "mdy"
            if len(first) == 4:
                return "ymd"
            if not second.isdigit() or int(first) > len(MONTHS):
                return "dmy"
            if int(second) > len(MONTHS):
                return "mdy"
    return None


class DateReader:
    """Reads one log's dates in turn, as Unix seconds; NaN for what is no date."""

    def __init__(self, order: DateOrder, zone: tzinfo = UTC) -> None:
        self._order, self._zone = order, zone
        self._last_s = -math.inf

    def __call__(self, text: str) -> float:
        try:
            moment = self._parse(text.strip())
            if moment.tzinfo:
                return moment.timestamp()
            time_s = moment.replace(tzinfo=self._zone).timestamp()
            if time_s < self._last_s:  # when summer time ends, an hour comes twice
                time_s = max(time_s, moment.replace(tzinfo=self._zone, fold=1).timestamp())
        except (ValueError, OverflowError):
            return math.nan
        self._last_s = time_s
        return time_s

    def _parse(self, text: str) -> datetime:
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            found = _DATE.fullmatch(_tidy(text))
            if found is None or int(found["hour"] or 0) > 24:
                raise
        order = "ymd" if len(found["a"]) == 4 and found["a"].isdigit() else self._order
        parts = dict(zip(order, found.group("a", "b", "c"), strict=True))
        year = int(parts["y"])
        if len(parts["y"]) <= 2:
            year = FIRST_TWO_DIGIT_YEAR + (year - FIRST_TWO_DIGIT_YEAR) % 100
        month = int(parts["m"]) if parts["m"].isdigit() else MONTHS.index(parts["m"][:3]) + 1
        zone = UTC if found["utc"] else None
        if found["sign"]:
            offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
            zone = timezone(-offset if found["sign"] == "-" else offset)
        return datetime(year, month, int(parts["d"]), tzinfo=zone) + timedelta(seconds=_clock_s(found))


class ClockReader:
    """Reads durations in turn. A time of day that falls back by half a day or more has passed midnight."""

    def __init__(self) -> None:
        self._last_s, self._days = 0.0, 0

    def __call__(self, text: str) -> float:
        time_s = duration_s(text)
        if not math.isnan(time_s):
            self._days += self._last_s - time_s >= DAY_S / 2 and self._last_s < DAY_S
            self._last_s = time_s
        return self._days * DAY_S + time_s
