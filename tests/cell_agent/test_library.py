"""Cell files: built-in, written by hand, old, newer and wrong."""

import json
import math
from pathlib import Path

import pytest

from cell_agent.errors import CellModelError
from cell_agent.library import BUILT_IN, load_cell, save_cell
from cell_agent.simulator import CellSimulator

VERSION_1 = Path(__file__).parent / "data" / "cell-v1.json"
DATASHEET = {
    "capacity_ah": 5,
    "r0_ohm": 0.02,
    "ocv_v": {"soc": [0, 0.5, 1], "values": [3.0, 3.7, 4.2]},
    "limits": {"min_voltage_v": 2.5, "max_voltage_v": 4.25},
}


def write(tmp_path, fields):
    path = tmp_path / "mine.json"
    path.write_text(json.dumps(fields))
    return path


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_cell_names_its_source_and_survives_saving(name, tmp_path):
    model = load_cell(name)
    assert model.name == name
    assert model.provenance.source
    save_cell(model, tmp_path / "copy.json")
    assert load_cell(tmp_path / "copy.json").model_dump() == model.model_dump()


@pytest.mark.parametrize("name", ["nmc", "nca", "lfp"])
def test_a_generic_cell_is_sensible_from_empty_to_full(name):
    model = load_cell(name)
    assert model.limits.min_voltage_v - 0.02 < model.ocv(0) < model.ocv(0.1) - 0.2
    assert model.limits.max_voltage_v - 0.15 < model.ocv(1) <= model.limits.max_voltage_v


def test_a_version_1_file_keeps_its_meaning():
    voltage_v, soc = CellSimulator(load_cell(VERSION_1), 0.6).run([28.8], [-10.0], 20.0)
    z, hysteresis = 0.59, -0.01 / 0.05  # 0.08 Ah of the 8 Ah that are available at 20 degrees
    fast_a, slow_a = (10 * math.expm1(-28.8 / tau_s) for tau_s in (10, 300))
    rest_v = 3.62 + (z - 0.5) * 1.06 + hysteresis * (0.02 - 0.01 * z)
    assert soc.item() == pytest.approx(z)
    assert voltage_v.item() == pytest.approx(
        rest_v - 0.04 + 0.002 * 5 * math.asinh(fast_a / 5) + 0.001 * slow_a
    )


def test_a_newer_file_is_refused_and_left_untouched(tmp_path):
    path = write(tmp_path, DATASHEET | {"version": 3, "new_key": 1})
    before = path.read_bytes()
    with pytest.raises(CellModelError, match=r"format version 3.*upgrade"):
        load_cell(path)
    with pytest.raises(CellModelError, match=r"format version 3.*upgrade"):
        save_cell(load_cell("nmc"), path)
    assert path.read_bytes() == before


def test_a_datasheet_is_enough(tmp_path):
    model = load_cell(write(tmp_path, DATASHEET))
    assert model.name == "mine"
    assert model.soc_at(3.95) == pytest.approx(0.75)
    assert model.resistance(0.5, 0) > 2 * model.resistance(0.5, 25) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity_ah": -1}, "capacity_ah should be greater than 0, got -1"),
        ({"capacity": 5}, "capacity is no key of a cell file"),
        ({"r0_ohm": -0.1}, "r0_ohm: must not be negative"),
        ({"r0_ohm": math.nan}, "finite"),
        ({"r0_ohm": "20 mOhm"}, "r0_ohm must be a number, or a table"),
        ({"r0_ohm": 20}, "in ohms"),
        ({"ocv_v": {"soc": [0, 50, 100], "values": [3, 3.7, 4.2]}}, "not in percent"),
        ({"ocv_v": {"soc": [0, 0.5, 1], "values": [3000, 3700, 4200]}}, "in volts"),
        ({"ocv_v": {"soc": [0, 0.5, 1], "values": [3, 4.3, 4.2]}}, "falls after soc 0.5"),
        ({"ocv_v": {"soc": [1, 0.5, 0], "values": [4.2, 3.7, 3]}}, "soc must rise"),
        ({"ocv_v": {"soc": [0, 0.5, 1], "values": [3, 4.2]}}, "an entry for each soc"),
        ({"ocv_v": 3.7}, "from empty"),
        ({"limits": {"min_voltage_v": 2.0, "max_voltage_v": 3.65}}, "outside the limits"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, change, message):
    with pytest.raises(CellModelError, match=rf"mine\.json: .*{message}"):
        load_cell(write(tmp_path, DATASHEET | change))


@pytest.mark.parametrize("content", [b"", b"\xff\x00", b"[1]", b"[" * 100_000, b"time_s,current_a\n0,1\n"])
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "mine.json").write_bytes(content)
    with pytest.raises(CellModelError, match=r"mine\.json: .*cell file"):
        load_cell(tmp_path / "mine.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them_are_read(tmp_path, encoding):
    (tmp_path / "mine.json").write_text(json.dumps(DATASHEET | {"name": "Zoë"}, ensure_ascii=False), encoding)
    assert load_cell(tmp_path / "mine.json").name == "Zoë"


def test_an_unknown_name_lists_the_built_in_cells():
    with pytest.raises(CellModelError, match=r"lfp.*nca.*nmc"):
        load_cell("lifepo4")


def test_the_example_in_the_docs_is_a_cell_file(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(encoding="utf-8")
    (tmp_path / "cell.toml").write_text(page.split("```toml")[1].split("```")[0])
    assert load_cell(tmp_path / "cell.toml").soc_at(3.74) == pytest.approx(0.5)
