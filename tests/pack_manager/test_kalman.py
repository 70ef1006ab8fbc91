"""The scalar loops against the same equations as matrices."""

import numpy as np
import pytest
from filterpy.kalman import predict as oracle_predict
from filterpy.kalman import update as oracle_update
from hypothesis import given
from hypothesis import strategies as st

from pack_manager.health.kalman import LEAK, SOC, STATES, SWING, correct, median, move_soc, predict


@pytest.fixture
def prior():
    random = np.random.default_rng(0)
    root = random.normal(size=(STATES, STATES))
    return random.normal(size=(1, STATES)), (root @ root.T)[None]


def test_predict_and_correct_agree_with_filterpy(prior):
    x, P = prior
    F, H = np.eye(STATES), np.linspace(-1, 2, STATES)
    F[SOC, SWING], F[SOC, LEAK] = 0.3, -0.1
    expected = oracle_update(*oracle_predict(x[0], P[0], F), 0.7, 0.5, H[None])
    predict(x, P, 0, 0.3, 0.1)
    correct(x, P, 0, H, np.empty(STATES), 0.7 - H @ x[0], 0.5)
    np.testing.assert_allclose(x[0], expected[0])
    np.testing.assert_allclose(P[0], expected[1])


def test_moving_the_soc_equals_measuring_it(prior):
    x, P = prior
    expected_x, expected_P = oracle_update(x[0], P[0], 0.7, 0.5, np.eye(STATES)[[SOC]])
    move_soc(x, P, 0, expected_x[SOC], np.sqrt(expected_P[SOC, SOC]))
    np.testing.assert_allclose(x[0], expected_x)
    np.testing.assert_allclose(P[0], expected_P)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30))
def test_median(values):
    assert median(np.array([*values, 99], float), len(values)) == np.median(values)
