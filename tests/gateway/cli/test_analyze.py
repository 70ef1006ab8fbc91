import gzip
import json
from dataclasses import replace

import numpy as np
import pandas
import pytest

from cell_agent.library import load_cell
from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline
from pack_manager.simulation import Fault, PackSimulator
from tests.logs import packwatch, write_log

PACK = "--cell", "chen2013", "--layout", "12s2p"
ROWS = 4000


@pytest.fixture(scope="module")
def pack():
    faults = [Fault("low_capacity", 5, 0.15)]
    simulator = PackSimulator(load_cell("chen2013").scaled(40), 12, faults, start_s=1.7e9)
    return simulator.run(ROWS), simulator.true_soc


def analyze(log, *flags):
    folder = log.parent / "results"
    result = packwatch("analyze", log, *PACK, *flags, "-o", folder)
    summary = json.loads((folder / "summary.json").read_text())
    return result, summary, pandas.read_csv(folder / "soc.csv")


def test_finds_the_weak_cell_and_writes_the_files(tmp_path, pack):
    samples, true_soc = pack

    result, summary, soc = analyze(write_log(tmp_path / "log.csv", samples))

    assert result.exit_code == 0
    assert "low_capacity" in result.stdout
    assert "cell_{n}_v (12 cells" in result.stderr
    assert (summary["version"], summary["series"], summary["samples"]) == (1, 12, ROWS)
    weak = [alert for alert in summary["alerts"] if alert["kind"] == "low_capacity"]
    assert [(alert["cell"], alert["cleared_s"]) for alert in weak] == [(5, None)]
    assert 0 < weak[0]["raised_s"] < 10 * ROWS
    assert summary["cells"][4]["capacity_ah"] == pytest.approx(34, rel=0.04)
    assert summary["cells"][0]["voltage_v"] == pytest.approx(samples.voltage_v[-1, 0], abs=1e-4)
    assert list(soc) == ["time_s", *(f"cell_{n}" for n in range(1, 13))]
    assert soc["time_s"].tolist() == list(range(0, 10 * ROWS, 10))
    assert np.sqrt(np.mean((soc.to_numpy()[:, 1:] - true_soc) ** 2)) < 0.02
    files = sorted(path.name for path in (tmp_path / "results").iterdir())
    assert files == ["report.html", "soc.csv", "soc_sigma.csv", "summary.json"]


def test_gives_the_numbers_of_the_live_pipeline(tmp_path, pack):
    samples = pack[0]
    rounded = ("current_a", "voltage_v", "temperature_c")
    samples = replace(samples, **{name: getattr(samples, name).round(4) for name in rounded})
    live = PackPipeline(PackSettings(cell="chen2013", layout="12s2p"), 12, report_interval_s=60)

    _, _, soc = analyze(write_log(tmp_path / "log.csv", samples))

    live_soc = np.concatenate([live.process(samples[at : at + 7]).soc for at in range(0, ROWS, 7)])
    np.testing.assert_allclose(soc.to_numpy()[:, 1:], live_soc, atol=1e-5)


def test_a_row_out_of_order_keeps_its_place_and_changes_nothing(tmp_path, pack):
    _, _, clean = analyze(write_log(tmp_path / "log.csv", pack[0][:6]))

    result, summary, soc = analyze(
        write_log(tmp_path / "log.csv", pack[0][np.array([0, 1, 2, 2, 3, 1, 4, 5])])
    )

    assert summary["samples"] == 8
    np.testing.assert_array_equal(soc.to_numpy()[:, 1:], clean.to_numpy()[[0, 1, 2, 2, 3, 3, 4, 5], 1:])
    assert "Repeated samples: 2" in result.stderr


def test_a_reversed_current_gets_a_warning_that_names_the_flag(tmp_path, pack):
    log = write_log(tmp_path / "log.csv", replace(pack[0], current_a=-pack[0].current_a))

    assert "--current-positive discharge" in analyze(log)[0].stderr
    assert "--current-positive" not in analyze(log, "--current-positive", "discharge")[0].stderr


def test_a_log_that_breaks_off_is_analysed_as_far_as_it_goes(tmp_path, pack):
    long = PackSimulator(load_cell("chen2013").scaled(40), 12).run(3 * ROWS)
    packed = gzip.compress(write_log(tmp_path / "log.csv", long).read_bytes())
    (tmp_path / "log.csv.gz").write_bytes(packed[: len(packed) * 2 // 3])

    result, summary, soc = analyze(tmp_path / "log.csv.gz")

    assert result.exit_code == 1
    assert "cut short" in result.stderr
    assert ROWS < summary["samples"] == len(soc) < 3 * ROWS


def test_a_refusal_leaves_earlier_results_alone(tmp_path, pack):
    log = write_log(tmp_path / "log.csv", pack[0][:20])
    _, before, _ = analyze(log)

    result, after, _ = analyze(log, "--layout", "16s")

    assert result.exit_code == 1
    assert "has 12 cells in series, but the layout is 16s" in result.stderr
    assert after == before


def test_a_config_file_says_what_the_flags_say(tmp_path, pack):
    log = write_log(tmp_path / "log.csv", pack[0][:200])
    (tmp_path / "pack.toml").write_text('[packs.bus]\ncell = "chen2013"\nparallel = 2\n')

    packwatch("analyze", log, "--config", tmp_path / "pack.toml", "-o", tmp_path / "other")

    assert json.loads((tmp_path / "other/summary.json").read_text()) == analyze(log)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv", "-o", "out"], "missing.csv: cannot be read"),
        (["log.csv", "-o", "log.csv"], "log.csv: is a file"),
        (["log.csv", "--cell", "lpf", "-o", "out"], "lpf"),
        (["log.csv", "--parallel", "0", "-o", "out"], "--parallel must be at least 1"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, pack, arguments, message):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "log.csv", pack[0][:20])

    result = packwatch("analyze", *arguments)

    assert result.exit_code == 1
    assert message in result.stderr
