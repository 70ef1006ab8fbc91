"""`packwatch fit` as a user runs it."""

import json
import math
import shlex
import shutil

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.samples import Samples
from cell_agent.simulator import CellSimulator
from gateway.config.log import LogSettings
from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline
from gateway.tools.fitting.logs import read_cell_logs
from pack_manager.simulation import PackSimulator
from tests.logs import packwatch
from tests.readers import CASES
from tests.service import write_log

TRUE = load_cell("nmc").scaled(2.0)


def write(path, sign=1, header="time_s,current_a,voltage_v"):
    current_a = np.tile(np.repeat([0.0, -2.0], [60, 17]), 20)
    voltage_v, _ = CellSimulator(TRUE, [1.0] * (header.count(",") - 1)).run(10, current_a)
    table = np.column_stack([10 * np.arange(len(current_a)), sign * current_a, voltage_v])
    np.savetxt(path, table, fmt="%.4f", delimiter=",", header=header, comments="")
    return path


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_writes_a_cell_file_that_says_how_to_make_it_again(tmp_path):
    log = write(tmp_path / "my [b]test.csv", -1, "time_s,amps,voltage_v")
    flags = "--current-positive", "discharge", "--column", "current=amps"
    result = packwatch("fit", log, log, "--capacity-ah", 2, *flags, "-o", "mine.json", "--source", "Bench 3")

    assert result.exit_code == 0
    assert result.stdout.count("my [b]test.csv  ") == 1
    assert "Hysteresis cannot be told" in result.stdout
    assert "my [b]test.csv" in (tmp_path / "mine.html").read_text()
    model = load_cell("mine.json")
    assert model.provenance.source == "Bench 3"
    assert model.ocv(0.5) == pytest.approx(TRUE.ocv(0.5), abs=0.01)

    (tmp_path / "mine.json").unlink()
    assert packwatch(*shlex.split(model.provenance.command)[1:], "--generic").exit_code == 0
    again = load_cell("mine.json")
    assert again.ocv_v == model.ocv_v
    assert again.uncertainty.capacity > model.uncertainty.capacity


def test_a_sister_pack_starts_from_what_a_packs_log_has_taught(tmp_path):
    make = load_cell("nca").scaled(90)
    log = write_log(tmp_path / "first.csv", PackSimulator(make, 4, seed=1, step_s=30).run(2500))
    result = packwatch("fit", log, "--capacity-ah", 50, "--parallel", 2, "-o", "make.json")

    assert result.exit_code == 0, result.output
    assert "--cell make.json --capacity-ah 50.0 --parallel 2" in " ".join(result.stdout.split())
    model = load_cell("make.json")
    assert model.capacity_ah == pytest.approx(45, rel=0.05)
    assert model.provenance.command == "packwatch fit first.csv --capacity-ah 50.0 --parallel 2 -o make.json"
    assert "Rest voltage" in (tmp_path / "make.html").read_text()

    sister = PackSimulator(make, 4, seed=2, step_s=30)
    samples = sister.run(240)

    def voltage_error(cell):
        results = PackPipeline(PackSettings(cell=cell, capacity_ah=50, parallel=2), 4, 0).process(samples)
        assert np.mean(np.abs(results.soc - sister.true_soc) < 2 * results.soc_sigma) > 0.9
        assert results.alerts == []
        return np.mean(
            [np.abs(one.cells.voltage_v - one.cells.model_voltage_v) for one in results.reports[1:]]
        )

    assert voltage_error("make.json") < voltage_error("nmc") / 2


def test_a_log_that_teaches_too_little_is_refused_with_what_would_teach_it(tmp_path):
    log = write_log(tmp_path / "short.csv", PackSimulator(TRUE, 4).run(30))
    result = packwatch("fit", log, "--capacity-ah", 2)

    assert result.exit_code == 1
    assert "over half of the range would show it" in " ".join(result.stderr.split())
    assert list(tmp_path.iterdir()) == [log]


def test_a_charge_that_stops_short_is_not_full_and_a_pause_after_a_load_is_not_empty():
    """Between 15 and 86 %, with pauses just after each load."""
    down = np.tile(np.repeat([0.0, -2.0], [40, 51]), 5)
    current_a = np.concatenate([down, -down, down, np.zeros(60)])
    voltage_v, _ = CellSimulator(TRUE, [0.86]).run(10, current_a)
    table = np.column_stack([10 * np.arange(len(current_a)), current_a, voltage_v])
    np.savetxt("log.csv", table, fmt="%.4f", delimiter=",", header="time_s,current_a,voltage_v", comments="")
    result = packwatch("fit", "log.csv", "--capacity-ah", 2)

    assert "No log rests at full or empty" in result.stdout
    soc = np.array([0.3, 0.5, 0.8])
    assert load_cell("cell.json").ocv(soc) == pytest.approx(TRUE.ocv(soc), abs=0.035)


def test_sparse_rows_of_a_constant_voltage_charge_are_no_gaps():
    result = packwatch("fit", CASES / "arbin_sparse_cv.csv.gz", "--capacity-ah", 1)

    assert result.exit_code == 0, result.output
    assert result.stdout.splitlines()[1].split()[2:5] == ["1", "to", "100"]


def test_a_constant_voltage_hold_is_no_stuck_sensor(tmp_path):
    assert packwatch("analyze", CASES / "cv_hold.csv", "--capacity-ah", 1, "-o", "out").exit_code == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["alerts"] == []


def test_a_fitted_lfp_cell_that_rests_above_its_curve_is_full(data):
    logs = [data / f"cells/ae-lfp-18650/{rate}_25c.csv.gz" for rate in ("slow", "half_c", "2c")]
    assert packwatch("fit", *logs, "--column", "soc_ref=none", "--capacity-ah", 2.075).exit_code == 0
    rest = Samples(10.0 * np.arange(30), np.zeros(30), np.full((30, 1), 3.58), np.full((30, 1), 25.0))
    assert PackPipeline(PackSettings(cell="cell.json"), 1, math.inf).process(rest).soc.min() > 0.97


@pytest.mark.parametrize("flags", [[], ["--current-positive", "discharge"], ["--current-positive", "charge"]])
def test_each_log_has_its_own_sign(flags):
    result = packwatch("fit", *sorted(CASES.glob("mixed_sign/*")), "--capacity-ah", 1, *flags)

    assert result.exit_code == 0, result.output
    assert load_cell("cell.json").ocv(0.9) > load_cell("cell.json").ocv(0.1) + 0.4


def test_each_log_has_the_temperature_that_is_stated(tmp_path):
    for name, celsius in (("cold", 0), ("room", 25), ("warm", 45)):
        shutil.copy(CASES / f"no_temperature/cell_{celsius}C.csv", f"{name}.csv")
    arguments = "fit", "cold.csv", "room.csv", "warm.csv", "--capacity-ah", 1
    assert "--log-temperature-c cold.csv=25" in packwatch(*arguments).stderr

    stated = "25", "cold.csv=0", "w*=45"
    result = packwatch(*arguments, *(f"--log-temperature-c={own}" for own in stated))

    assert [line.split()[1] for line in result.stdout.splitlines()[1:4]] == ["0", "25", "45"]
    assert "contradicts" not in result.stderr
    assert "--log-temperature-c=cold.csv=0" in load_cell("cell.json").provenance.command


@pytest.mark.parametrize(
    ("name", "celsius"),
    [
        ("cell_0C", 0),
        ("hppc_m10c", -10),
        ("a_-5degC", -5),
        ("a-25C", 25),
        ("1C_45C", 45),
        ("1C", None),
        ("0.5C", None),
        ("C20", None),
    ],
)
def test_a_name_gives_the_temperature_unless_it_could_be_the_rate(tmp_path, name, celsius):
    (log,) = read_cell_logs([write(tmp_path / f"{name}.csv")], LogSettings(), 2, {}, print)

    np.testing.assert_array_equal(log.temperature_c, np.nan if celsius is None else celsius)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("log.csv", "--capacity-ah"),
        ("log.csv --capacity-ah nan", "above 0"),
        ("absent.csv --capacity-ah 2", "absent.csv"),
        ("log.csv pack.csv --capacity-ah 2", "has 2 cells"),
        ("pack.csv --capacity-ah 2 --method chen", "for tests of one cell"),
        ("log.csv --capacity-ah 2 -o log.csv", "ends in .json"),
        ("log.csv --capacity-ah 2 -o newer.json", "format version 99"),
        ("log.csv --capacity-ah 2 --current-positive discharge", "--current-positive"),
        ("log.csv --capacity-ah 2 --log-temperature-c cold.csv=0", "no log has such a name"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, arguments, message):
    write(tmp_path / "log.csv")
    write(tmp_path / "pack.csv", header="time_s,current_a,cell_1_v,cell_2_v")
    (tmp_path / "newer.json").write_text('{"version": 99}')
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    result = packwatch("fit", *arguments.split())

    assert result.exit_code == 1
    assert message in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
