"""A bad reading is blamed on its sensor, once, and never on the cell."""

import numpy as np
import pytest

from tests.pack_manager.watching import HOUR_S, Watched, between, simulate, with_pack_voltage


@pytest.fixture
def samples():
    return simulate(6)


@pytest.mark.parametrize("volts", [0.0, 5.0, 66.535, np.inf, -3.7])
def test_an_impossible_voltage_is_a_sensor_fault(samples, volts):
    samples.voltage_v[between(samples, HOUR_S, 2 * HOUR_S), 4] = volts
    watched = Watched(samples)
    assert watched.named == [("sensor_fault", 5)]
    assert watched.manager.open_alerts() == []
    assert abs(watched.report.cells.soc_offset[4]) < 0.02


def test_glitches_in_every_cell_are_one_note(samples):
    samples.voltage_v[100::200] = 66.535
    [alert] = Watched(samples).changes
    assert (alert.kind, alert.cell, alert.severity) == ("sensor_fault", None, "info")
    assert "66.535 V" in alert.message


def test_a_dead_monitor_is_one_alert_that_lists_its_cells(samples):
    samples.voltage_v[between(samples, HOUR_S), 4:8] = 0.0
    [alert] = Watched(samples).changes
    assert (alert.kind, alert.cell) == ("sensor_fault", None)
    assert alert.message.startswith("Cells 5-8 read")


@pytest.mark.parametrize("shift_v", [0.12, 0.4, 1.15])
def test_a_loose_sense_wire_is_not_two_bad_cells(samples, shift_v):
    samples.voltage_v[between(samples, HOUR_S), 4:6] += [shift_v, -shift_v]
    [alert] = Watched(samples).changes
    assert (alert.kind, alert.cell) == ("sensor_fault", 5)
    assert "Cells 5 and 6" in alert.message


def test_the_pack_voltage_tells_a_short_from_a_broken_sensor(samples):
    broken = with_pack_voltage(samples)
    samples.voltage_v[between(samples, HOUR_S), 4] = 0.0
    assert Watched(broken).named == [("sensor_fault", 5)]
    [alert] = Watched(with_pack_voltage(samples)).changes
    assert (alert.kind, alert.cell, alert.severity) == ("under_voltage", 5, "critical")


def test_cells_that_do_not_add_up_to_the_pack_voltage(samples):
    samples = with_pack_voltage(samples)
    samples.pack_voltage_v[50] = 6553.5
    assert Watched(samples).changes == []
    samples.pack_voltage_v[:] += 3.7
    [alert] = Watched(samples).changes
    assert (alert.kind, alert.cell) == ("sensor_fault", None)
    assert "which takes 13 cells, but the 12" in alert.message


@pytest.mark.parametrize(("cells", "named"), [(slice(4, 5), 5), (slice(None), None)])
def test_frozen_values_are_noticed(samples, cells, named):
    samples.voltage_v[720:, cells] = samples.voltage_v[720, cells]
    [alert] = Watched(samples).changes
    assert (alert.kind, alert.cell) == ("sensor_fault", named)
    assert "the same voltage" in alert.message


def test_a_parked_pack_may_repeat_its_voltages():
    samples = simulate(7 * 24, duty="parked", step_s=60)
    samples.voltage_v[:] = samples.voltage_v[0]
    assert Watched(samples).changes == []


@pytest.mark.parametrize(
    ("signal", "where", "value", "expected", "words"),
    [
        ("temperature_c", (4,), 255.0, ("sensor_fault", 5), "255 °C"),
        ("current_a", (), 6553.5, ("sensor_fault", None), "6553.5 A"),
        ("voltage_v", (4,), np.nan, ("stale_data", 5), "no voltage"),
        ("voltage_v", (slice(None),), np.nan, ("stale_data", None), "Cells 1-12"),
        ("temperature_c", (4,), np.nan, ("stale_data", 5), "no temperature"),
        ("current_a", (), np.nan, ("stale_data", None), "No current"),
    ],
)
def test_a_wrong_or_silent_signal_is_named_and_clears(samples, signal, where, value, expected, words):
    getattr(samples, signal)[(between(samples, HOUR_S, 2 * HOUR_S), *where)] = value
    watched = Watched(samples)
    assert watched.named == [expected]
    assert words in watched.raised[0].message
    assert watched.manager.open_alerts() == []


def test_a_silent_cell_makes_the_report_partial(samples):
    samples.voltage_v[between(samples, HOUR_S), 4] = np.nan
    pack = Watched(samples).report.pack
    assert pack.stale_cells == 1
    assert pack.voltage_v == pytest.approx(12 * np.nanmean(samples.voltage_v[-1]))


def test_silence_of_the_whole_pack_or_a_probe_that_never_was_is_no_alert(samples):
    samples.temperature_c[:] = np.nan
    assert Watched(samples[~between(samples, HOUR_S, 3 * HOUR_S)]).changes == []


def test_cells_that_always_come_slowly_are_stale_only_until_that_is_known(samples):
    samples.voltage_v[samples.time_s % 300 > 0] = np.nan
    _, cleared = Watched(samples).changes
    assert cleared.cleared_s < 1200


def test_a_probe_at_minus_40_is_named_and_not_used(samples):
    samples.temperature_c[between(samples, HOUR_S), 4] = -40.0
    watched = Watched(samples, charge_max_a=100, discharge_max_a=300)
    assert watched.named == [("sensor_fault", 5)]
    assert watched.report.pack.temperature_min_c > 10
    assert watched.report.pack.discharge_power_w > 0


def test_a_fault_that_comes_and_goes_is_raised_again_only_once(samples):
    samples.voltage_v[(samples.time_s % 600 > 480) & between(samples, 0, 4 * HOUR_S), 4] = 0.0
    watched = Watched(samples[: 360 * 4 + 100])
    assert watched.named == [("sensor_fault", 5)] * 2
    assert watched.report.verdict.reason.startswith("It comes and goes")
    assert watched.feed(samples[360 * 4 + 100 :]).manager.open_alerts() == []


def test_a_sense_wire_that_comes_loose_in_an_uneven_pack_is_known_by_its_jump():
    samples = simulate(1, duty="parked")
    samples.voltage_v[:] += 0.03 * np.array([1, -1, 1, -1, 0, 0, 1, -1, 1, -1, 1, -1])
    samples.voltage_v[between(samples, 300, 900), 4:6] += [0.12, -0.12]
    watched = Watched(samples[:130])
    assert [(alert.kind, alert.cell, alert.changed_s) for alert in watched.changes] == [
        ("sensor_fault", 5, 330),
        ("sensor_fault", 5, 1200),
    ]
