"""Limits, and through them the life cycle that every alert shares."""

import numpy as np
import pytest
from pydantic import ValidationError

from gateway.config.pack import PackSettings
from gateway.errors import ConfigError
from gateway.pack.cells import group_model
from pack_manager.thresholds import Thresholds
from tests.pack_manager.watching import Watched, between, simulate


@pytest.fixture
def samples():
    return simulate(1, duty="parked", step_s=1)


@pytest.mark.parametrize(
    ("signal", "value", "kind", "severity", "words"),
    [
        ("voltage_v", 4.35, "over_voltage", "warning", "Cell 3 reads 4.350 V, above the limit of 4.30 V"),
        ("voltage_v", 4.5, "over_voltage", "critical", "out of use"),
        ("voltage_v", 2.6, "under_voltage", "warning", "Stop discharging"),
        ("voltage_v", 1.9, "under_voltage", "critical", "1.900 V"),
        ("temperature_c", 63, "over_temperature", "warning", "Cell 3 is at 63 °C"),
        ("temperature_c", 110, "over_temperature", "critical", "keep clear"),
        ("temperature_c", -25, "under_temperature", "warning", "before using"),
    ],
)
def test_a_limit_is_raised_after_its_hold_time_and_clears(samples, signal, value, kind, severity, words):
    getattr(samples, signal)[between(samples, 600, 700), 2] = value
    raised, cleared = Watched(samples).changes
    assert (raised.kind, raised.cell, raised.severity) == (kind, 3, severity)
    assert raised.raised_s == (605 if severity == "critical" else 630)
    assert (cleared.raised_s, cleared.cleared_s) == (raised.raised_s, 1000)
    assert words in raised.message


def test_brief_excursions_raise_nothing(samples):
    samples.voltage_v[samples.time_s % 60 < 25, 2] = 4.35
    assert Watched(samples[:1200]).changes == []


def test_one_wild_reading_does_not_outlast_the_hold_time_by_standing(samples):
    samples.voltage_v[600, 2], samples.voltage_v[601:660, 2] = 1.9, np.nan
    samples.current_a[900], samples.current_a[901:960] = -900, np.nan
    assert Watched(samples, discharge_max_a=200).changes == []


def test_a_gap_is_no_hold_time(samples):
    samples.voltage_v[between(samples, 599, 3002), 2] = 4.35
    assert Watched(samples[~between(samples, 601, 3000)]).changes == []


def test_a_value_that_hovers_at_its_limit_is_one_alert(samples):
    samples.temperature_c[:, 2] = np.where(samples.time_s % 900 < 100, 61, 58)
    assert [alert.cleared_s for alert in Watched(samples).changes] == [None]


def test_getting_worse_replaces_the_alert_and_getting_better_does_not(samples):
    samples.temperature_c[:, 2] = np.where(between(samples, 600, 700), 75, 63)
    changes = [(alert.severity, alert.raised_s, alert.cleared_s) for alert in Watched(samples).changes]
    assert changes == [("warning", 30, None), ("warning", 30, 605), ("critical", 605, None)]


def test_a_hot_pack_is_one_alert_and_a_hotter_cell_another(samples):
    samples.temperature_c[:] = 63
    samples.temperature_c[between(samples, 600), 4] = 90
    watched = Watched(samples)
    assert watched.named == [("over_temperature", None), ("over_temperature", 5)]
    assert watched.raised[0].message.startswith("The pack is at 63 °C")
    assert watched.report.worst_alert == watched.raised[1]
    assert (watched.report.pack.open_alerts, watched.report.pack.severity) == (2, 3)


def test_frost_matters_only_while_charging(samples):
    samples.temperature_c[:] = -5
    assert Watched(samples[:900]).changes == []
    samples.current_a[:] = 20
    [alert] = Watched(samples[:250]).changes
    assert alert.kind == "under_temperature"
    assert "before charging" in alert.message


@pytest.mark.parametrize(("amps", "words"), [(60, "takes 60.0 A"), (-120, "gives 120.0 A")])
def test_each_direction_has_its_current_limit(samples, amps, words):
    samples.current_a[between(samples, 100, 200)] = -60
    samples.current_a[between(samples, 600, 700)] = amps
    [alert] = Watched(samples, charge_max_a=50, discharge_max_a=100).raised
    assert (alert.kind, alert.cell, alert.raised_s) == ("over_current", None, 630)
    assert words in alert.message


def test_a_cold_cell_is_held_against_the_limit_that_it_passed(samples):
    samples.temperature_c[:, [2, 5]] = -25, -5
    samples.current_a[:] = 20
    messages = [alert.message for alert in Watched(samples[:250]).changes]
    assert messages[1].startswith("Cell 6 is as cold as -5 °C, below the limit of 0 °C for charging")


def test_thresholds_that_contradict_each_other_or_the_cell_are_refused():
    with pytest.raises(ValidationError, match="voltage_min_v = 4 must be below voltage_max_v = 3"):
        Thresholds(voltage_min_v=4, voltage_max_v=3)
    with pytest.raises(ConfigError, match=r"voltage_min_v \(3.9\) must be below voltage_max_v"):
        group_model(PackSettings(cell="lfp", thresholds=Thresholds(voltage_min_v=3.9)))
