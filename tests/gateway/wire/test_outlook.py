import math
from dataclasses import replace

import pytest

from gateway.wire.days import DAY_S, day_of
from gateway.wire.outlook import outlook
from pack_manager.fade import YEAR_S
from tests.results import START_S, report

FADING = {"fade_per_year": 0.051, "fade_sigma_per_year": 0.012, "fade_span_s": 300 * DAY_S}


def ending(earliest_s, latest_s):
    return FADING | {"end_earliest_s": START_S + earliest_s, "end_latest_s": START_S + latest_s}


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"soh": math.nan}, "The capacity is not known"),
        ({}, "too early to tell how fast"),
        ({"soh": 0.7}, "holds less than 80 % of the nameplate already"),
        (
            FADING | {"fade_sigma_per_year": 0.04},
            "by 5.1 ± 4.0 % of the nameplate a year. That may be no fade",
        ),
        (FADING | {"fade_per_year": -0.051}, "it is the estimate that has moved"),
        (ending(YEAR_S, 3 * YEAR_S), "between March 2026 and March 2028. This cannot foresee a knee"),
        (ending(0, 30 * DAY_S), "between now and 2 April 2025."),
        (ending(YEAR_S, 1e9 * YEAR_S), "at any time from March 2026 on"),
        (
            FADING | {"fading_cell": 3.0, "cell_fade_per_year": 0.06, "cell_fade_sigma_per_year": 0.01},
            "Cell 3 fades",
        ),
    ],
)
def test_the_outlook_says_what_is_known(figures, words):
    day = day_of(report(soh=0.9, capacity_ah=90.0, capacity_sigma_ah=2.0))
    assert words in " ".join(outlook(replace(day, pack=day.pack | figures)))
