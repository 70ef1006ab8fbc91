"""Real exports and pack logs, against figures that stand in the files or come from their publishers."""

import numpy as np
import pandas
import pytest

from tests.readers import charge_ah


@pytest.mark.parametrize(
    ("name", "how", "time", "current", "voltage"),
    [
        ("arbin.csv", {}, "Test Time (s)", "Current (A)", "Voltage (V)"),
        ("sintef.bdf.csv", {}, "test_time_second", "current_ampere", "voltage_volt"),
        ("basytec.txt", {"sep": "\t", "skiprows": 12}, "~Time[s]", "I[A]", "U[V]"),
        ("biologic.txt", {"sep": "\t", "skiprows": 102, "index_col": False}, "time/s", "I/mA", "Ecell/V"),
        ("neware.csv", {}, "Cumulative Time", "Current(A)", "Voltage(V)"),
        ("arbin.xlsx", {"sheet_name": 1}, "Test_Time(s)", "Current(A)", "Voltage(V)"),
    ],
)
def test_cycler_exports_read_as_pandas_reads_them_when_told_how(
    read, data, name, how, time, current, voltage
):
    path = data / "cyclers" / name
    table = (pandas.read_excel if name.endswith("xlsx") else pandas.read_csv)(path, **how)
    time_s = pandas.to_timedelta(table[time]).dt.total_seconds() if "neware" in name else table[time]

    log, samples = read(path)

    np.testing.assert_allclose(samples.time_s - samples.time_s[0], time_s - time_s[0], atol=1e-5)
    np.testing.assert_allclose(samples.current_a, table[current] * (1e-3 if "mA" in current else 1))
    np.testing.assert_allclose(samples.voltage_v[:, 0], table[voltage])
    assert log.losses() == []


def test_digatron_gives_the_cyclers_own_charge(read, data):
    _, samples = read(data / "cyclers/digatron.csv")

    assert charge_ah(samples) == pytest.approx((2.971, 2.781), abs=0.005)


def test_maccor_takes_the_sign_from_the_state(read, data):
    table = pandas.read_csv(data / "cyclers/maccor.txt", sep="\t", skiprows=3, index_col=False)

    _, samples = read(data / "cyclers/maccor.txt")

    np.testing.assert_allclose(samples.current_a, table["Amps"].where(table["State"] != "D", -table["Amps"]))
    assert samples.current_a.min() < 0


def test_a_log_without_a_header(read, data):
    log, samples = read(data / "packs/home-lfp/cell-logger.dat.example")

    charged, discharged = charge_ah(samples)
    assert (samples.voltage_v.shape, log.sign_shown, log.warnings) == ((600, 16), "charge", [])
    assert charged - discharged == pytest.approx(120.7, abs=1)


@pytest.mark.parametrize(("car", "cells"), [("car1", 96), ("car2", 88), ("car4", 87)])
def test_telematics(read, data, car, cells):
    log, samples = read(data / f"packs/road-cars/{car}.zip")

    assert (samples.cells, log.sign_shown, log.contradictions) == (cells, "discharge", [])
    assert np.nanmedian(samples.voltage_v.sum(axis=1) / samples.pack_voltage_v) == pytest.approx(1, abs=0.02)
    assert 15 < np.nanmedian(samples.temperature_c) < 40
