"""Times and durations in words."""

from datetime import UTC, datetime, timedelta

UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def duration_text(seconds: float) -> str:
    for least_s, unit, word in ((2 * 86_400, "d", "days"), (3600, "h", "h"), (60, "m", "min")):
        if seconds >= least_s:
            return f"{round(seconds / UNITS_S[unit], 1):g} {word}"
    return f"{seconds:.0f} s"


def moment_of(time_s: float) -> datetime:
    return _EPOCH + timedelta(seconds=time_s)


def time_text(time_s: float) -> str:
    return f"{moment_of(time_s):%Y-%m-%d %H:%M} UTC"
