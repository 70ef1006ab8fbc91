"""Dates, clock times and durations in their usual spellings."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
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
_IN_WORDS = re.compile(rf"(?=.*\b(?:{'|'.join(MONTHS)})[a-z]*\b)(?=.*\b\d{{4}}\b)(?=.*\d:\d\d)")
"""As Java and JavaScript write a date: Fri May 17 10:00:00 CDT 2024."""
_ZONE_NAME = re.compile(r"(?<=\s)(?![AP]M\b)[A-Z]{3,5}$")
# dateutil takes GMT+1 as POSIX does, for an hour behind. No logger means that.
_ZONE_TRIMMINGS = re.compile(r"(?:GMT|UTC)(?=[-+]\d)|\(.*\)$")
ZONE_NAMES = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT BRT ART",
    0: "UTC GMT Z WET",
    1: "CET MEZ BST WEST",
    2: "EET CEST MESZ SAST",
    3: "EEST MSK",
    5.5: "IST",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
"""By the hours ahead of UTC. A name that several zones share, as CST, means `--timezone` if that has it."""
_ZONES = {name: timezone(timedelta(hours=hours)) for hours, own in ZONE_NAMES.items() for name in own.split()}


def _tidy(text: str) -> str:
    return " ".join(text[:LONGEST_TIME].lower().split())


def is_date(text: str) -> bool:
    text = text.strip()
    return bool(_ISO.match(text) or _numeric_date(text) or _date_in_words(text, UTC))


def _numeric_date(text: str) -> re.Match[str] | None:
    return _DATE.fullmatch(_tidy(text)) or _DATE.fullmatch(_tidy(_ZONE_NAME.sub("", text[:LONGEST_TIME])))


@lru_cache(maxsize=16)  # a logger that writes whole seconds repeats each
def _date_in_words(text: str, home: tzinfo) -> datetime | None:
    if len(text) > LONGEST_TIME or not _IN_WORDS.match(text.lower()):
        return None
    from dateutil import parser

    def zone(name: str | None, offset_s: int | None) -> tzinfo | None:
        return _named_zone(name or "", home) if offset_s is None else timezone(timedelta(seconds=offset_s))

    try:
        moment: datetime = parser.parse(
            _ZONE_TRIMMINGS.sub("", text), default=datetime(1, 1, 1), tzinfos=zone
        )
    except (ValueError, ArithmeticError):
        return None
    return moment if moment.year >= FIRST_TWO_DIGIT_YEAR else None


def _named_zone(name: str, home: tzinfo) -> tzinfo | None:
    """None for a name that is not known, so that the time is taken as local."""
    for season in (datetime(2024, 1, 15), datetime(2024, 7, 15)):
        if home.tzname(season) == name:
            return timezone(home.utcoffset(season) or timedelta())
    return _ZONES.get(name)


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


def survey_dates(texts: Iterable[str]) -> tuple[DateOrder | None, bool]:
    """The order that the dates show, if they do, and whether all that were looked at are of one day."""
    before, first_day, is_one_day = "", None, True
    for text in map(str.strip, texts):
        if _ISO.match(text):
            return "ymd", False
        if not (found := _numeric_date(text)):
            if is_date(text):
                return "mdy", False
            continue
        if order := _order_in(found) or (_order_across_midnight(before, text) if before else None):
            return order, False
        before, first_day = text, first_day or found.group("a", "b", "c")
        is_one_day = is_one_day and found.group("a", "b", "c") == first_day
    if first_day and is_one_day and int(first_day[0]) == int(first_day[1]):
        return "dmy", True
    return None, is_one_day


def _order_in(date: re.Match[str]) -> DateOrder | None:
    first, second = date["a"], date["b"]
    if not first.isdigit():
        return "mdy"
    if len(first) == 4:
        return "ymd"
    if not second.isdigit() or int(first) > len(MONTHS):
        return "dmy"
    return "mdy" if int(second) > len(MONTHS) else None


def _order_across_midnight(before: str, after: str) -> DateOrder | None:
    """The order in which two rows lie hours apart, where the other puts a month between them."""
    if before[:5] == after[:5]:
        return None
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    near = [own for own in orders if abs(DateReader(own)(after) - DateReader(own)(before)) < DAY_S / 4]
    return near[0] if len(near) == 1 else None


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
            found = _numeric_date(text)
            if found is None and (moment := _date_in_words(text, self._zone)):
                return moment
            if found is None or int(found["hour"] or 0) > 24:
                raise
        order = "ymd" if len(found["a"]) == 4 and found["a"].isdigit() else self._order
        parts = dict(zip(order, found.group("a", "b", "c"), strict=True))
        year = int(parts["y"])
        if len(parts["y"]) <= 2:
            year = FIRST_TWO_DIGIT_YEAR + (year - FIRST_TWO_DIGIT_YEAR) % 100
        month = int(parts["m"]) if parts["m"].isdigit() else MONTHS.index(parts["m"][:3]) + 1
        name = _ZONE_NAME.search(text)
        zone = UTC if found["utc"] else _named_zone(name[0], self._zone) if name else None
        if found["sign"]:
            offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
            zone = timezone(-offset if found["sign"] == "-" else offset)
        return datetime(year, month, int(parts["d"]), tzinfo=zone) + timedelta(seconds=_clock_s(found))


class TimeOfDay:
    """Takes seconds since midnight in turn. One that falls back by half a day or more has passed midnight."""

    def __init__(self) -> None:
        self._last_s, self._days = 0.0, 0

    def __call__(self, time_s: float) -> float:
        if not math.isnan(time_s):
            self._days += self._last_s - time_s >= DAY_S / 2 and self._last_s < DAY_S
            self._last_s = time_s
        return self._days * DAY_S + time_s
