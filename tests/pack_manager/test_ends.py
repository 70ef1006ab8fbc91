"""Where full and empty lie, for a cell that has shown neither, or that has aged since it did."""

import numpy as np
import pytest

from benchmarks.trial.packs import draw_pack
from cell_agent.library import load_cell
from pack_manager.learning import digest
from pack_manager.learning.ends import find_ends
from pack_manager.learning.family import KNOTS, extended
from pack_manager.learning.history import History
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.learner import Learner
from pack_manager.learning.lesson import learn
from pack_manager.learning.prior import prior_for


def learner_after(pack):
    """Of the median cell alone, with a chance to refit after each 100 rows."""
    learner, samples = Learner(load_cell(pack.chemistry).scaled(pack.nameplate_ah), True, False), pack.samples
    volts, celsius = np.median(samples.voltage_v, axis=1)[:, None].copy(), samples.temperature_c[:, :1].copy()
    for start in range(0, len(samples) - 100, 100):
        signals = samples.time_s, samples.current_a, volts, celsius, np.zeros(volts.shape, np.uint8)
        learner.take(*(signal[start : start + 100] for signal in signals))
        if learner.begin(samples.time_s[start + 100]):
            learner.finish()
    return learner


@pytest.mark.parametrize("curve", range(0, 400, 80))
def test_the_middle_of_a_curve_between_the_familys_own_gives_its_ends(curve):
    prior = prior_for(load_cell("nmc").scaled(100), sized=True)
    true_v = prior.family.ocv_v[curve] + [1.0, -1.0] @ prior.family.modes_v[curve]
    empty, full = 0.04, 0.97
    ocv_v = extended(np.interp((KNOTS - empty) / (full - empty), KNOTS, true_v))
    information = np.diag(((KNOTS > 0.25) & (KNOTS < 0.9)) / 0.001**2)
    discrepancy, spread = prior.discrepancy(ocv_v, 100), np.full(2, 0.05)
    ends = find_ends(prior, ocv_v, information, 0 * KNOTS, discrepancy, 100, spread, (0.5, 3.0))
    errors = np.abs([ends.empty - empty, ends.full - full])
    assert np.all(errors < np.minimum(2 * np.sqrt(np.diag(ends.covariance)), 0.03))


def test_a_rack_that_is_filled_daily_shows_its_loss_of_lithium_up_to_the_last_day():
    pack = draw_pack(14, days=20, faults=[], ageing=lambda *_: 0.002)
    estimate = learner_after(pack).knowledge.estimate
    assert estimate.rated.capacity_ah == pytest.approx(np.median(pack.capacity_ah), rel=0.01)


def test_the_count_across_unseen_charges_does_not_move_the_capacity():
    learner = learner_after(draw_pack(3, days=10, faults=[]))
    state, prior = learner.state(), learner.knowledge.prior
    points = np.vstack([state["totals"], state["means"]]).T.copy()
    gaps = np.flatnonzero(History(points, 0.0).after_gap)
    capacities_ah = []
    for unseen_cycles in (2, 40):  # as when the points between two gaps have been thinned out
        thinned = points.copy()
        thinned[gaps[len(gaps) // 2] :, digest.CHARGE_AH] -= unseen_cycles * prior.capacity_ah
        lesson = learn(Knowledge.before_data(prior), History(thinned, 0.0), choose_chemistry=False)
        capacities_ah.append(lesson.knowledge.estimate.capacity_ah)
    assert capacities_ah[1] == pytest.approx(capacities_ah[0], rel=0.005)
