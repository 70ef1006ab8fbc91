"""The report's figures against the simulator's truth."""

import math

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.simulator import CellSimulator
from pack_manager.manager import PackManager
from pack_manager.simulation import Fault, PackSimulator
from tests.pack_manager.watching import NMC, Watched, simulate

FAULTS = [Fault("low_capacity", 3, 0.1), Fault("imbalance", 7, -0.06), Fault("high_resistance", 10, 0.6)]


@pytest.fixture(scope="module")
def aged():
    """A pack that has lost 12 % evenly, after five days: its simulator, and what was made of it."""
    simulator = PackSimulator(NMC.scaled(88.0), 12, FAULTS, step_s=30, duty="commute")
    return simulator, Watched(simulator.run(5 * 2880 - 600), charge_max_a=2000, discharge_max_a=2000)


def test_each_cell_is_measured_within_its_uncertainty(aged):
    simulator, watched = aged
    cells = watched.report.cells
    true_ohm = simulator.model.resistance(0.5) * simulator.cells.resistance_scale
    true_offset = simulator.soc - np.median(simulator.soc)
    for got, sigma, true, tolerance in [
        (cells.capacity_ah, cells.capacity_sigma_ah, simulator.capacity_ah, 3.0),
        (cells.resistance_ohm, cells.resistance_sigma_ohm, true_ohm, 0.2 * true_ohm),
        (cells.soc_offset, cells.soc_offset_sigma, true_offset, 0.01),
        (cells.soc, cells.soc_sigma, simulator.soc, 0.02),
        (cells.self_discharge_per_day, cells.self_discharge_sigma_per_day, 0.0, 0.003),
    ]:
        assert np.all(np.abs(got - true) < np.minimum(tolerance, 3 * sigma))


def test_even_ageing_shows_as_state_of_health(aged):
    assert aged[1].report.pack.soh == pytest.approx(0.88, abs=0.03)


def test_the_emptiest_and_the_fullest_cell_bound_the_usable_charge(aged):
    simulator, watched = aged
    pack, capacity_ah = watched.report.pack, simulator.capacity_ah
    give_ah, take_ah = simulator.soc * capacity_ah, (1 - simulator.soc) * capacity_ah
    usable_ah = give_ah.min() + take_ah.min()
    assert pack.emptiest_cell == give_ah.argmin() + 1
    assert take_ah[pack.fullest_cell - 1] < take_ah.min() + 0.5
    assert pack.soc == pytest.approx(give_ah.min() / usable_ah, abs=0.025)
    assert pack.usable_capacity_ah == pytest.approx(usable_ah, rel=0.03)
    assert pack.balancing_gain_ah == pytest.approx(capacity_ah.min() - usable_ah, abs=1.0)
    assert pack.ageing_loss_ah == pytest.approx(100 - capacity_ah.min(), abs=3.0)
    socs = simulator.soc - np.linspace(0, give_ah.min(), 200)[:, None] / capacity_ah
    assert pack.usable_energy_wh == pytest.approx(12 * NMC.ocv(socs).mean() * give_ah.min(), rel=0.05)


def test_bleeding_as_told_makes_the_cells_full_together(aged):
    simulator, watched = aged
    bleed_ah = watched.report.cells.bleed_ah
    assert bleed_ah[6] == pytest.approx(0, abs=1e-9)
    assert np.ptp((1 - simulator.soc) * simulator.capacity_ah + bleed_ah) < 1.0


@pytest.mark.parametrize(("sign", "name", "limit_v"), [(1, "charge", 4.25), (-1, "discharge", 2.7)])
def test_a_power_limit_is_the_pulse_that_takes_one_cell_to_its_limit(aged, sign, name, limit_v):
    simulator, watched = aged
    cells, celsius = simulator.cells, watched.report.cells.temperature_c
    for amps in sign * np.arange(10.0, 2000.0, 5.0):
        trial = CellSimulator(simulator.model, simulator.soc, cells.capacity_scale, cells.resistance_scale)
        [volts], _ = trial.run(10.0, [amps], celsius)
        if np.max(sign * (volts - limit_v)) > 0:
            break
    assert getattr(watched.report.pack, f"{name}_power_w") == pytest.approx(abs(amps) * volts.sum(), rel=0.2)
    assert getattr(watched.report.pack, f"{name}_power_cell") == np.argmax(sign * volts) + 1 == 10


def test_without_a_current_limit_no_power_reads_as_a_rating():
    pack = Watched(simulate(1, duty="parked")).report.pack
    assert np.isnan([pack.charge_power_w, pack.discharge_power_w]).all()


def test_a_current_limit_caps_the_power_and_heat_takes_it_away():
    samples = simulate(1, duty="parked")
    pack = Watched(samples, discharge_max_a=50).report.pack
    assert (pack.discharge_power_w, pack.discharge_power_cell) == (pytest.approx(50 * 47, rel=0.03), 0)
    samples.temperature_c[-1, 4] = 100
    pack = Watched(samples).report.pack
    assert (pack.charge_power_w, pack.discharge_power_w, pack.discharge_power_cell) == (0, 0, 5)


def test_the_time_left_follows_the_mean_current():
    samples = simulate(0.5, duty="parked")
    samples.current_a[:] = np.tile([10.0, 30.0], 90)
    pack = Watched(samples).report.pack
    room_ah = (1 - pack.soc) * pack.usable_capacity_ah
    assert pack.time_to_full_s == pytest.approx(3600 * room_ah / 20, rel=0.05)
    assert math.isnan(pack.time_to_empty_s)


def test_a_parked_pack_has_unknown_health():
    report = Watched(simulate(48, duty="parked", step_s=60)).report
    assert np.isnan([*report.cells.capacity_ah, *report.cells.resistance_ohm, report.pack.soh]).all()
    assert np.isnan([report.pack.time_to_empty_s, report.pack.time_to_full_s]).all()
    assert np.isfinite(report.cells.soc_offset).all()


def test_an_lfp_pack_on_its_plateau_has_unknown_offsets():
    lfp = load_cell("lfp").scaled(100.0)
    report = Watched(simulate(12, [Fault("imbalance", 3, 0.06)], model=lfp, duty="parked"), lfp).report
    assert np.isnan([report.cells.soc_offset[2], *report.cells.bleed_ah, report.pack.balancing_gain_ah]).all()


def test_a_single_cell_gets_its_capacity():
    simulator = PackSimulator(NMC.scaled(80.0), 1)
    report = Watched(simulator.run(8640)).report
    assert report.cells.capacity_ah == pytest.approx(simulator.capacity_ah, rel=0.04)
    assert report.pack.soc == pytest.approx(report.cells.soc[0])


def test_before_any_sample_everything_is_unknown():
    report = PackManager(NMC, 3).report()
    assert np.isnan([report.time_s, report.pack.soc, report.pack.charge_power_w, *report.cells.soc]).all()
    assert (report.pack.emptiest_cell, report.pack.open_alerts) == (0, 0)
