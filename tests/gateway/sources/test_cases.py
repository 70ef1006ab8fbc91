"""Layouts of real logs that were once misread, each with its right result."""

import json

import numpy as np
import pytest

from gateway.errors import InputError
from tests.logs import packwatch
from tests.readers import CASES, START_S, charge_ah


@pytest.mark.parametrize(
    ("name", "rows", "hours", "charged_ah"),
    [
        ("neware_nested.csv.gz", 306, 19.85, 5.84),
        ("maccor_minutes.txt", 95, 3.09, 0.973),
        ("maccor_mamps.txt", 95, 3.09, 0.00486),
        ("biologic_capacitance.mpt", 95, 3.09, 0.973),
        ("arbin_statistics.xlsx", 285, 9.32, 2.92),
        ("arbin_series", 760, 3.52 * 24, 7.2),
        ("bitrode_headerless.csv", 95, 3.09, 29.2),
        ("novonix_json_protocol.csv", 95, 3.09, 0.973),
        ("novonix_quoted_rows.csv", 95, 3.09, 0.973),
    ],
)
def test_a_cyclers_export_needs_no_flag(read, name, rows, hours, charged_ah):
    log, samples = read(CASES / name)

    assert samples.voltage_v.shape == (rows, 1)
    assert np.diff(samples.time_s).min() > 0
    assert np.ptp(samples.time_s) / 3600 == pytest.approx(hours, rel=0.002)
    assert charge_ah(samples) == pytest.approx((charged_ah, charged_ah), rel=0.002)
    has_probe = name.startswith(("neware", "novonix"))
    np.testing.assert_array_equal(samples.temperature_c, 25 if has_probe else np.nan)
    assert log.warnings + log.contradictions + log.losses() == []


def test_the_files_of_a_folder_follow_their_dates(read):
    log, _ = read(CASES / "arbin_series")

    assert [table.sheet.file.path.stem for table in log.tables] == ["cell_12_30_23", "cell_1_2_24"]


def test_one_columns_number_is_enough_without_a_header(read):
    _, samples = read(CASES / "bitrode_headerless.csv", column={"current": "9"})

    assert (samples.cells, samples.time_s[-1], samples.voltage_v.max()) == (1, 11227, 4.19)


def test_airdata(read):
    log, samples = read(CASES / "airdata.csv.gz")

    assert (samples.cells, log.current_positive, log.warnings) == (3, "discharge", [])
    np.testing.assert_array_equal(samples.time_s, START_S + np.arange(2200) / 2)
    assert samples.bms_soc[[0, -1]] == pytest.approx([0.96, 0.27])
    assert charge_ah(samples) == pytest.approx((0, 2.43), abs=0.01)


def test_orion(read):
    log, samples = read(CASES / "orion.csv")

    np.testing.assert_array_equal(samples.time_s, START_S + 5 * 3600 + np.arange(40) / 2)
    assert samples.voltage_v[0].tolist() == [3.6348, 3.6343, 3.6327, 3.6349, 3.6345, 3.6335]
    assert (samples.current_a[0], log.warnings) == (4.7, [])


def test_car_scanners_row_per_signal(read):
    log, samples = read(CASES / "car_scanner.csv")

    assert samples.voltage_v.shape == (40, 6)
    assert (samples.current_a[:2].tolist(), log.warnings) == ([-40, -79.2], [])


def test_cells_named_by_module_and_a_current_that_was_not_recorded(read):
    log, samples = read(CASES / "no_current.csv.gz")

    assert (log.cells, log.mapping.probes, samples.pack_voltage_v) == (8, 4, None)
    assert "Current is always 0 while the cells move by 0.35 V" in log.contradictions[0]
    assert "Voltage is always 0" in log.warnings[0]
    assert read(CASES / "no_current.csv.gz", column={"voltage": "M{m}CV{n}"})[0].contradictions


def test_a_c_before_a_cells_number_is_no_celsius(read):
    log, samples = read(CASES / "module_c_names.csv")

    assert samples.voltage_v[0].tolist() == [3.499, 3.5, 3.503, 3.5, 3.499, 3.503, 3.499, 3.498]
    assert "voltage: M{m}C{n} (8 cells, cell 1 is M01C01, taken as V)" in log.detected


def test_a_file_without_a_header_takes_its_neighbours(read):
    log, samples = read(CASES / "leafspy")

    assert (samples.voltage_v.shape, log.warnings) == ((24, 96), [])
    assert (samples.time_s[12], samples.current_a[12]) == (START_S + 7200, -20)


def test_repeated_names_mean_the_first_block_and_numbers_reach_the_second(read):
    log, samples = read(CASES / "repeated_names.csv")
    _, second = read(CASES / "repeated_names.csv", column={"time": "8", "current": "10", "voltage": "11-14"})

    assert samples.voltage_v.shape == second.voltage_v.shape == (30, 4)
    assert [samples.current_a[0], *samples.voltage_v[0]] == pytest.approx([35, 3.106, 3.221, 3.167, 2.868])
    assert [second.current_a[0], *second.voltage_v[0]] == pytest.approx([0, 3.085, 3.2, 3.146, 2.847])
    assert "--column current=10" in log.warnings[0]


def test_a_pack_voltage_shows_that_cells_are_missing(read):
    log, samples = read(CASES / "missing_slots.csv")

    assert (samples.cells, samples.pack_voltage_v) == (12, None)
    assert "takes 16 cells at 3.37 V, but the readings are of 12: 4 cells have none" in log.contradictions[0]
    assert read(CASES / "missing_slots.csv", column={"pack_voltage": "none"})[0].contradictions == []


def test_canhacker(read):
    _, samples = read(CASES / "canhacker.trc", dbc=CASES / "canhacker.dbc")

    assert (samples.cells, set(samples.current_a)) == (4, {20})
    assert samples.time_s[-1] == pytest.approx(20 + 69.5, abs=0.01)
    np.testing.assert_allclose(samples.voltage_v, 3.35, atol=0.005)


def test_a_leafs_answers_give_the_cells_and_the_dbc_the_current(read):
    log, samples = read(CASES / "polled.crtd", dbc=CASES / "polled.dbc")

    assert (log.mapping.patterns["current"], log.cells, log.losses()) == ("LB_Current", 96, [])
    assert samples.voltage_v[0, :3] == pytest.approx([3.747, 3.747, 3.753])
    np.testing.assert_allclose(samples.voltage_v[0], 3.75, atol=0.005)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("extremes_only.csv", r"only the highest and the lowest cell \(Max Cell Voltage, Min Cell Voltage\)"),
        ("no_cells.log", "no cell voltages, only PackVoltage"),
        ("arbin_stub.res", "a binary Arbin file.*Export it as text"),
        ("neware_stub.ndax", "a binary Neware file.*Export it as text"),
        ("lab_struct.mat", "a MATLAB file"),
    ],
)
def test_what_cannot_be_used_is_named(read, name, cause):
    with pytest.raises(InputError, match=cause):
        read(CASES / name, dbc=CASES / "no_cells.dbc" if name == "no_cells.log" else None)


@pytest.mark.parametrize(
    ("name", "capacity_ah"),
    [("neware_nested.csv.gz", 1), ("maccor_mamps.txt", 0.005), ("biologic_capacitance.mpt", 1)],
)
def test_a_healthy_cell_raises_no_alert(tmp_path, name, capacity_ah):
    packwatch("analyze", CASES / name, "--capacity-ah", capacity_ah, "-o", tmp_path)

    assert json.loads((tmp_path / "summary.json").read_text())["alerts"] == []


def test_analyze_prints_a_contradiction(tmp_path):
    done = packwatch("analyze", CASES / "no_current.csv.gz", "--capacity-ah", 60, "-o", tmp_path)

    assert "Current is always 0" in done.output


def test_no_soc_is_given_without_a_usable_reading(tmp_path):
    flags = "--dbc", CASES / "no_cells.dbc", "--column", "voltage=PackVoltage"
    done = packwatch("analyze", CASES / "no_cells.log", *flags, "-o", tmp_path)

    assert (done.exit_code, "SOC" in done.output, list(tmp_path.iterdir())) == (1, False, [])
    assert "not one reading of PackVoltage" in done.output
