"""Each clause of each diagnosis, on a cell whose figures are given."""

import numpy as np
import pytest

from pack_manager.alerts import diagnoses
from pack_manager.alerts.life_cycle import CRITICAL, FINE, SELF_DISCHARGE, UNSURE, WARNING
from pack_manager.health.kalman import LEAK, TOP_OFFSET
from pack_manager.memory import Memory
from pack_manager.settings import set_up
from pack_manager.thresholds import Thresholds
from tests.pack_manager.watching import NMC

SETTINGS = set_up(NMC, Thresholds(), 100.0, 1000.0).settings[0]


def memory_with(**figures):
    memory = Memory.blank(1, 0)
    for name, value in figures.items():
        memory.cells[name] = value
    return memory


@pytest.mark.parametrize(
    ("loss", "sigma", "expected"),
    [(0.08, 0.01, WARNING), (0.08, 0.03, UNSURE), (0.04, 0.001, UNSURE), (0.01, 0.01, FINE)],
)
def test_a_finding_needs_size_and_evidence(loss, sigma, expected):
    cell = memory_with(loss=loss, loss_sigma=sigma).cells[0]
    assert diagnoses.low_capacity(SETTINGS, cell) == (expected, loss)


@pytest.mark.parametrize(("loss", "expected"), [(0.0, WARNING), (0.25, FINE)])
def test_a_smaller_cell_explains_its_own_resistance(loss, expected):
    cell = memory_with(rise=0.35, rise_sigma=0.03, loss=loss).cells[0]
    assert diagnoses.high_resistance(SETTINGS, cell)[0] == expected


@pytest.mark.parametrize(
    ("figures", "series", "leaks", "expected"),
    [
        pytest.param({"top_sigma": 0.005}, 12, False, WARNING, id="plain"),
        pytest.param({"top_sigma": 0.017}, 12, False, WARNING, id="an error in proportion"),
        pytest.param({"top_sigma": 0.03}, 12, False, UNSURE, id="perhaps a small cell"),
        pytest.param(
            {"top_sigma": 0.03, "top_ceiling": -0.02, "level_sigma": 0.01},
            12,
            False,
            WARNING,
            id="missed the top",
        ),
        pytest.param({"top_sigma": 0.03, "top_ceiling": -0.02}, 12, False, UNSURE, id="by an unknown amount"),
        pytest.param({"top_sigma": 0.005}, 12, True, UNSURE, id="a leak explains it"),
        pytest.param({"top_sigma": 0.005}, 2, False, FINE, id="one of two"),
    ],
)
def test_imbalance(figures, series, leaks, expected):
    memory = memory_with(imbalance=-0.06, **figures)
    memory.slots["open"][SELF_DISCHARGE] = WARNING * leaks
    assert diagnoses.imbalance(SETTINGS, memory.cells[0], memory.slots[:, 0], series)[0] == expected


@pytest.mark.parametrize(
    ("leak", "sigma", "figures", "expected"),
    [
        pytest.param(0.01, 0.002, {}, WARNING, id="by rate"),
        pytest.param(0.01, 0.002, {"leaked": 0.002}, UNSURE, id="still settling"),
        pytest.param(0.01, 0.002, {"surprise": 1.0}, UNSURE, id="slowing"),
        pytest.param(0.01, 0.002, {"level_sigma": 0.03}, UNSURE, id="on a plateau"),
        pytest.param(0.01, 0.002, {"may_be_bled": 1.0}, UNSURE, id="perhaps a balancer"),
        pytest.param(0.1, 0.01, {}, CRITICAL, id="fast"),
        pytest.param(0.1, 0.01, {"leaked": 0.007}, WARNING, id="fast but brief"),
        pytest.param(0.006, 0.004, {}, UNSURE, id="uncertain"),
        pytest.param(0.006, 0.004, {"sunk": 0.015}, WARNING, id="uncertain, but it has sunk"),
        pytest.param(0.002, 0.001, {"sunk": 0.035}, WARNING, id="slow, and far"),
        pytest.param(0.0, 0.001, {"sunk": 0.035}, UNSURE, id="it has stopped"),
        pytest.param(0.0, 0.001, {}, FINE, id="none"),
    ],
)
def test_self_discharge(leak, sigma, figures, expected):
    cell = memory_with(**{"leaked": 0.02, "level_sigma": 0.005} | figures).cells[0]
    assert diagnoses.self_discharge(SETTINGS, cell, leak, sigma)[0] == expected


@pytest.mark.parametrize(("first", "sunk"), [(0.05, 0.0), (-0.01, 0.03)])
def test_a_cell_has_sunk_only_below_where_a_balancer_leaves_it(first, sunk):
    memory = memory_with(top_sigma=0.001)
    cell, memory.x[0, LEAK] = memory.cells[0], 0.01
    for offset in np.linspace(first, first - 0.04, 5):
        memory.x[0, TOP_OFFSET] = cell.top_offset = offset
        diagnoses.follow_leak(SETTINGS, memory.pack[0], cell, memory.x, memory.P, 0, 1.0)
    assert cell.leaked == pytest.approx(0.05)
    assert (cell.may_be_bled, cell.sunk) == (first > 0, pytest.approx(sunk, abs=0.008))
