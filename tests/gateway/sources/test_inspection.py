"""The current's sign, and what contradicts physics, from a look ahead in the log."""

import numpy as np
import pytest

from cell_agent.library import load_cell
from gateway.sources import inspection
from pack_manager.simulation import PackSimulator
from tests.readers import START_S, drive, table

HEADER = "time,current,V1,V2,V3,V4"


def steady(current_a, cell_v, step_s=10):
    time_s = START_S + step_s * np.arange(len(cell_v))
    noise_v = np.random.default_rng(0).normal(0, 0.0005, (len(cell_v), 4))
    return time_s, current_a, np.round(cell_v[:, None] + noise_v, 3)


@pytest.mark.parametrize("cell", ["nmc", "lfp"])
@pytest.mark.parametrize(("sign", "shown"), [(1, "charge"), (-1, "discharge")])
def test_a_cycling_pack_shows_its_sign(read, cell, sign, shown):
    truth = PackSimulator(load_cell(cell), 4).run(1500)

    log, samples = read(table(HEADER, truth.time_s, sign * truth.current_a, truth.voltage_v))

    assert (log.sign_shown, log.current_positive, log.warnings) == (shown, shown, [])
    assert f"sign: {shown} is positive, as the voltages show" in log.detected
    np.testing.assert_allclose(samples.current_a, truth.current_a)


def test_a_long_charge_whose_voltages_lag_and_are_held(read):
    rising_v = np.repeat(np.linspace(3.6, 4.1, 360), 20)
    wobbling_a = -16 + np.random.default_rng(1).normal(0, 0.3, len(rising_v)).round(1)

    assert read(table(HEADER, *steady(wobbling_a, rising_v, step_s=1)))[0].sign_shown == "discharge"


def test_voltages_that_lag_a_jumpy_current_by_a_row_never_show_the_wrong_sign(read):
    current_a = np.random.default_rng(2).normal(0, 40, 600).round(1)

    log, _ = read(table(HEADER, *steady(current_a, 3.8 + 0.001 * np.roll(current_a, 1), step_s=30)))

    assert log.sign_shown != "discharge"


def test_on_a_flat_curve_the_bms_soc_tells(read):
    log, _ = read(table(HEADER + ",SOC", *steady(20, np.full(360, 3.29)), np.linspace(70, 60, 360).round()))

    assert "sign: discharge is positive, as the log's own SOC shows" in log.detected


@pytest.mark.parametrize("current_a", [-0.3, 0])
def test_a_relaxing_pack_shows_nothing(read, current_a):
    relaxing_v = 3.6 - 0.1 * np.exp(-np.arange(720) / 60)

    log, samples = read(table(HEADER, *steady(current_a, relaxing_v)))

    assert (log.sign_shown, log.contradictions, samples.current_a[0]) == (None, [], current_a)
    assert "the data cannot tell" in log.detected[-1]
    assert any("--current-positive discharge" in text for text in log.warnings) == bool(current_a)


def test_a_flag_outranks_the_data_and_is_contradicted(read):
    log, samples = read(table(HEADER, *drive()), current_positive="discharge")

    np.testing.assert_array_equal(samples.current_a, -drive()[1])
    assert "--current-positive charge" in log.contradictions[0]


def test_the_look_ahead_goes_on_after_a_long_rest_and_counts_nothing_twice(read, monkeypatch):
    monkeypatch.setattr(inspection, "MOST_ROWS", 2000)
    time_s, current_a, cells_v = drive(20_000)
    current_a[:19_000], cells_v[:19_000] = 0, 3.8

    log, samples = read(table(HEADER, time_s, -current_a, cells_v) + "soon,1,3,3,3,3\n")

    assert (log.sign_shown, log.contradictions, len(samples), log.skipped.total) == (
        "discharge",
        [],
        20_000,
        1,
    )


@pytest.mark.parametrize(
    ("factor", "missing"), [(1, None), (1.02, None), (1.25, "1 cell has"), (4, "12 cells have")]
)
def test_the_cells_are_held_against_the_pack_voltage(read, factor, missing):
    time_s, current_a, cells_v = drive()

    log, _ = read(table(HEADER + ",Pack voltage", time_s, current_a, cells_v, factor * cells_v.sum(axis=1)))

    assert [missing in text for text in log.contradictions] == [True] * bool(missing)


def test_one_cell_beside_a_packs_voltage_is_no_cell_test(read):
    time_s, current_a, cells_v = drive()

    log, _ = read(
        table("time,current,Cell voltage,Pack voltage", time_s, current_a, cells_v[:, 0], 16 * cells_v[:, 0])
    )

    assert "takes 16 cells" in log.contradictions[0]
