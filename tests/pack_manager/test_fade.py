"""The rate of fade, on made-up daily figures whose errors drift and step as real ones do."""

import math

import numpy as np
import pytest

from pack_manager.fade import DAY_S, YEAR_S, FadeTracker

SIGMA, CELLS = 0.02, 16


def follow(
    days, rate, seed=0, soh=0.97, error=None, sigma=None, cells=None, tracker=None, first_day=0, every=1
):
    """Returns each day's result. `error`, `sigma` and `cells` are functions of the day."""
    random, tracker, results = np.random.default_rng(seed), tracker or FadeTracker(), []
    drift, kept = random.normal(0, SIGMA), math.exp(-every / 365)
    for day in range(first_day, first_day + days, every):
        drift = kept * drift + random.normal(0, SIGMA * math.sqrt(1 - kept**2))
        seen, stated = (
            soh - rate * day / 365.25 + (error(day) if error else drift),
            sigma(day) if sigma else SIGMA,
        )
        excess = random.normal(0, 0.002, CELLS) + (cells(day) if cells else 0)
        cell_sigma = np.full(CELLS, math.hypot(stated, 0.006))
        results.append(tracker.add(day * DAY_S, seen, stated, seen * (1 + excess), cell_sigma))
    return results


def in_cell(number, loss):
    return lambda day: -loss(day) * (np.arange(1, CELLS + 1) == number)


def test_the_bar_and_the_range_cover_the_truth_though_the_errors_are_shared():
    ends = [follow(300, 0.12, seed, every=10)[-1] for seed in range(30)]
    errors = np.array([(fade.fade_per_year - 0.12) / fade.fade_sigma_per_year for fade in ends])
    assert 0.6 < errors.std() < 1.3
    end_s = (0.97 - 0.8) / 0.12 * YEAR_S
    assert sum(fade.end_earliest_s <= end_s <= fade.end_latest_s for fade in ends) >= 25


def test_nothing_is_said_for_two_months_and_no_date_for_a_pack_that_does_not_fade():
    results = follow(400, 0.0, error=lambda day: 0.03)
    assert [math.isnan(fade.fade_per_year) for fade in results] == [True] * 59 + [False] * 341
    assert all(math.isnan(fade.end_earliest_s) and not fade.fading_cell for fade in results)


def test_a_step_at_the_first_deep_discharge_is_no_fade():
    step = {"error": lambda day: 0.07 * (day < 150), "sigma": lambda day: 0.05 if day < 150 else 0.01}
    assert all(math.isnan(fade.end_earliest_s) for fade in follow(365, 0.0, **step))
    assert follow(365, 0.05, **step)[-1].fade_per_year == pytest.approx(0.05, abs=0.015)


def test_ten_years_take_no_more_room_than_one_and_the_recent_rate_counts():
    tracker = FadeTracker()
    follow(365, 0, error=lambda day: 0, tracker=tracker)
    size = sum(array.nbytes for array in tracker.state().values())
    for day in range(365, 3650, 10):
        (fade,) = follow(
            1, 0, error=lambda day: -0.03 * max(day / 365 - 6, 0), tracker=tracker, first_day=day
        )
    assert sum(array.nbytes for array in tracker.state().values()) == size
    assert fade.fade_per_year == pytest.approx(0.03, abs=0.001)


@pytest.mark.parametrize(
    ("loss", "is_named"),
    [
        (lambda day: 0.08 * day / 365, True),
        (lambda day: 0.12, False),
        (lambda day: 0.12 * (1 - math.exp(-day / 20)), False),
        (lambda day: 0.06 * (day > 200), False),
    ],
    ids=["fading", "small", "being learned", "corrected once"],
)
def test_only_a_cell_that_keeps_sinking_is_named(loss, is_named):
    results = follow(365, 0.02, cells=in_cell(7, loss), every=3)
    assert {fade.fading_cell for fade in results} == ({0, 7} if is_named else {0})
    if is_named:
        assert results[-1].cell_fade_per_year == pytest.approx(0.08, abs=0.01)


def test_a_new_cell_and_a_new_pack_start_afresh_also_after_a_restart():
    tracker, resumed, fading = FadeTracker(), FadeTracker(), in_cell(7, lambda day: 0.08 * day / 365)
    follow(365, 0.1, cells=fading, tracker=tracker)
    resumed.restore(tracker.state())
    assert follow(1, 0.1, cells=fading, tracker=resumed, first_day=365)[0].fading_cell == 7
    resumed.replaced(7)
    (fade,) = follow(1, 0.1, tracker=resumed, first_day=366)
    assert (fade.fading_cell, fade.fade_per_year > 0) == (0, True)
    resumed.replaced(None)
    assert math.isnan(follow(30, 0.1, tracker=resumed, first_day=367)[-1].fade_per_year)
