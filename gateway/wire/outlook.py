"""A day's rate of fade in words, for the page and for Grafana."""

import math

from gateway.wire.days import DAY_S, Day
from gateway.wire.times import moment_of
from pack_manager.fade import END_OF_LIFE, RATE_SIGMAS, YEAR_S, Fade

LIMIT = f"{100 * END_OF_LIFE:.0f} % of the nameplate"
FURTHEST_S = 25 * YEAR_S
BY_MONTH_S = 180 * DAY_S
"""A range that ends sooner is given in days."""


def outlook(day: Day) -> list[str]:
    fade = Fade(**{name: day.pack[name] for name in Fade._fields if name in day.pack})  # type: ignore[arg-type]
    subject = "the median cell" if day.series > 1 else "the cell"
    soh, sigma = day.pack["soh"], day.pack["capacity_sigma_ah"] / (day.pack["capacity_ah"] or math.nan)
    is_worn = soh * (1 + 2 * sigma) < END_OF_LIFE
    sentences = [f"{subject.capitalize()} holds less than {LIMIT} already."] * is_worn
    if math.isnan(soh):
        return ["The capacity is not known, so nothing can be said of its fade."]
    if math.isnan(fade.fade_per_year):
        return [
            *sentences,
            "It is too early to tell how fast the capacity fades: that takes two months.",
        ]
    rate = f"{100 * abs(fade.fade_per_year):.1f} ± {100 * fade.fade_sigma_per_year:.1f} %"
    verb = "fallen" if fade.fade_per_year >= 0 else "risen"
    sentences.append(
        f"Over the last {fade.fade_span_s / DAY_S:.0f} days, the capacity of {subject} has {verb} by {rate} "
        "of the nameplate a year."
    )
    if fade.fade_per_year < -RATE_SIGMAS * fade.fade_sigma_per_year:
        sentences.append("Cells do not grow, so it is the estimate that has moved, and no date can be given.")
    elif math.isnan(fade.end_earliest_s) and not is_worn:
        sentences.append(f"That may be no fade at all, so it is too early to say when it will reach {LIMIT}.")
    elif not is_worn:
        sentences.append(f"At about that pace it reaches {LIMIT} {_range(day.time_s, fade)}.")
        sentences.append("This cannot foresee a knee, at which fade suddenly speeds up.")
    if fade.fading_cell:
        extra = f"{100 * fade.cell_fade_per_year:.1f} ± {100 * fade.cell_fade_sigma_per_year:.1f} %"
        sentences.append(f"Cell {fade.fading_cell:.0f} fades faster than the others, by {extra} a year.")
    return sentences


def _range(now_s: float, fade: Fade) -> str:
    def date(time_s: float) -> str:
        moment = moment_of(time_s)
        return f"{moment:%B %Y}" if fade.end_latest_s - now_s > BY_MONTH_S else f"{moment.day} {moment:%B %Y}"

    if fade.end_earliest_s - now_s > FURTHEST_S:
        return f"in more than {FURTHEST_S / YEAR_S:.0f} years"
    if fade.end_latest_s - now_s < DAY_S:
        return "about now"
    earliest = "now" if fade.end_earliest_s - now_s < DAY_S else date(fade.end_earliest_s)
    if fade.end_latest_s - now_s > FURTHEST_S:
        return f"at any time from {earliest} on"
    return f"between {earliest} and {date(fade.end_latest_s)}"
