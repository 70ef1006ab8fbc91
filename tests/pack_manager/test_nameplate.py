"""A nameplate that the data contradicts is named, and nothing rests on it. A worn pack is not accused."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.trial.packs import draw_pack
from cell_agent.library import load_cell
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.nameplate import BORNE_OUT, REFUTED, standing_of
from pack_manager.learning.prior import prior_for
from tests.pack_manager.test_learning import driven, taught
from tests.pack_manager.watching import NMC


@pytest.mark.parametrize("given_ah", [33, 200, 300, 4100])
def test_a_wrong_nameplate_is_bad_data_and_gives_no_health(given_ah):
    report = taught(driven(100, 0.5)[1], cell="nmc", capacity_ah=given_ah)[0].manager.report()
    assert report.verdict.name == "bad_data"
    for words in ("--capacity-ah", "--parallel", "unit"):
        assert words in report.verdict.reason
    assert np.isnan([report.pack.soh, report.pack.ageing_loss_ah]).all()
    assert not report.pack.usable_capacity_ah > 115


@pytest.fixture(scope="module")
def rack():
    """Three cells of an LFP rack, and what they hold."""
    pack = draw_pack(2, days=4, faults=[])
    few = {name: getattr(pack.samples, name)[:, :3].copy() for name in ("voltage_v", "temperature_c")}
    return replace(pack.samples, **few), np.median(pack.capacity_ah)


def test_a_flat_curve_is_not_bent_to_fit_a_nameplate_that_is_too_large(rack):
    samples, true_ah = rack
    report = taught(samples, cell="lfp", capacity_ah=3 * true_ah)[0].manager.report()
    assert "does not agree with the nameplate" in report.verdict.reason
    assert report.pack.capacity_ah == pytest.approx(true_ah, rel=0.1)
    assert math.isnan(report.pack.soh)


def test_a_pack_that_is_worn_to_60_percent_is_measured_and_not_accused(rack):
    for cell, (samples, true_ah) in {"lfp": rack, "nmc": (driven(60, 0.5)[1], 60)}.items():
        report = taught(samples, cell=cell, capacity_ah=true_ah / 0.6)[0].manager.report()
        assert report.model.problem is None
        assert report.pack.soh == pytest.approx(0.6, abs=0.05)


def test_a_nameplate_that_was_borne_out_stays_so_as_the_pack_wears():
    def measured(capacity_ah):
        known = Knowledge.before_data(prior_for(NMC, True))
        estimate = replace(known.estimate, capacity_ah=capacity_ah, ends_covariance=1e-4 * np.eye(2))
        return replace(known, estimate=estimate, adopted=True)

    assert standing_of(measured(45)) == REFUTED
    assert standing_of(measured(45), standing_of(measured(90))) == BORNE_OUT


def test_a_model_that_does_not_fit_gives_no_energy():
    pack = taught(driven(100, 0.5, load_cell("lfp"))[1], cell="nmc", capacity_ah=100)[0].manager.report().pack
    assert np.isnan([pack.usable_capacity_ah, pack.usable_energy_wh]).all()
