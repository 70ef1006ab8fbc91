"""`packwatch fit` as a user runs it."""

import shlex

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.simulator import CellSimulator
from tests.logs import packwatch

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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("log.csv", "--capacity-ah"),
        ("log.csv --capacity-ah nan", "above 0"),
        ("absent.csv --capacity-ah 2", "absent.csv"),
        ("pack.csv --capacity-ah 2", "has 2 cells"),
        ("log.csv --capacity-ah 2 -o log.csv", "ends in .json"),
        ("log.csv --capacity-ah 2 -o newer.json", "format version 99"),
        ("log.csv --capacity-ah 2 --current-positive discharge", "--current-positive"),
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
