"""`packwatch fit` as a user runs it."""

import shlex
import shutil

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.simulator import CellSimulator
from gateway.config.log import LogSettings
from gateway.tools.fitting.logs import read_cell_logs
from tests.logs import packwatch
from tests.readers import CASES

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
