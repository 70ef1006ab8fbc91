"""The scalar loops against the same equations as matrices."""

import numpy as np
import pytest
from filterpy.kalman import predict as oracle_predict
from filterpy.kalman import update as oracle_update
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import truncnorm

from pack_manager.health.kalman import (
    LEAK,
    STATES,
    TOP_OFFSET,
    WALK_PER_ROOT_DAY,
    correct,
    predict,
    project,
    truncate,
)
from pack_manager.median import median


@pytest.fixture
def prior():
    random = np.random.default_rng(0)
    root = random.normal(size=(STATES, STATES))
    return random.normal(size=(1, STATES)), (root @ root.T)[None]


def test_predict_and_correct_agree_with_filterpy(prior):
    x, P = prior
    F, Q = np.eye(STATES), np.diag(np.square(WALK_PER_ROOT_DAY) * 0.1)
    F[TOP_OFFSET, LEAK], H = -0.1, np.linspace(-1, 2, STATES)
    Q[TOP_OFFSET, TOP_OFFSET] += WALK_PER_ROOT_DAY[LEAK] ** 2 * 0.1**3 / 3
    expected = oracle_update(*oracle_predict(x[0], P[0], F, Q), 0.7, 0.5, H[None])
    predict(x, P, 0, 0.1)
    correct(x, P, 0, H, np.empty(STATES), 0.7 - H @ x[0], 0.5, 1.0)
    np.testing.assert_allclose(x[0], expected[0])
    np.testing.assert_allclose(P[0], expected[1])


def test_an_untrusted_slope_teaches_nothing_of_charge_and_capacity(prior):
    x, P = prior
    before_x, before_P, charge = x.copy(), P.copy(), slice(LEAK + 1)
    correct(x, P, 0, np.linspace(-1, 2, STATES), np.empty(STATES), 0.7, 0.5, 0.0)
    np.testing.assert_allclose(x[0, charge], before_x[0, charge])
    np.testing.assert_allclose(P[0, charge, charge], before_P[0, charge, charge])
    assert np.all(x[0, charge.stop :] != before_x[0, charge.stop :])


def test_a_bound_gives_the_moments_of_the_truncated_normal(prior):
    x, P = prior
    PH = np.empty(STATES)
    mean, sigma = project(x, P, 0, np.eye(STATES)[TOP_OFFSET], PH)
    expected = truncnorm(0.8, np.inf, mean, sigma)
    truncate(x, P, 0, PH, 0.8, sigma)
    assert (x[0, TOP_OFFSET], P[0, TOP_OFFSET, TOP_OFFSET]) == pytest.approx(
        (expected.mean(), expected.var())
    )


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30))
def test_median(values):
    assert median(np.array([*values, 99], float), len(values)) == np.median(values)
