"""Short and faulty logs as owners bring them, each with its right verdict."""

import gzip
import json

import pytest

from tests.logs import packwatch
from tests.readers import CASES


def analyze(tmp_path, log, flags):
    result = packwatch("analyze", log, *flags.split(), "-o", tmp_path / "out")
    return result.stdout, json.loads((tmp_path / "out/summary.json").read_text())


@pytest.mark.parametrize(
    ("name", "flags", "verdict", "suspects", "words"),
    [
        ("airdata.csv.gz", "--capacity-ah 3.5", "undecided", [], "Record a"),
        ("airdata.csv.gz", "--capacity-ah 3.5 --current-positive charge", "bad_data", [], "means discharge"),
        ("low_cells.csv.gz", "--capacity-ah 13", "suspect", [3, 9], "44 mV below the median cell"),
        ("small_lfp_cell.csv.gz", "--capacity-ah 90", "suspect", [4], "limits the pack"),
        ("no_current.csv.gz", "--capacity-ah 60", "bad_data", [], "always 0"),
        ("missing_slots.csv", "--cell lfp --capacity-ah 280", "bad_data", [], "takes 16 cells"),
    ],
)
def test_the_verdict_comes_first(tmp_path, name, flags, verdict, suspects, words):
    text, summary = analyze(tmp_path, CASES / name, flags)
    assert (summary["verdict"], [one["cell"] for one in summary["suspects"]]) == (verdict, suspects)
    assert words in summary["verdict_reason"]
    assert text.splitlines()[0].split(None, 1) == ["Verdict:", verdict.replace("_", " ")]
    assert words in text


@pytest.mark.parametrize("wrong_s", [12, 4_070_000_000])
@pytest.mark.parametrize("row", [0, 200])
def test_a_few_rows_of_another_era_change_no_finding(tmp_path, wrong_s, row):
    lines = gzip.decompress((CASES / "low_cells.csv.gz").read_bytes()).decode().splitlines()
    header, *rows = (line.partition(",")[2] for line in lines)
    times_s = [wrong_s + at if row <= at < row + 3 else 1_750_000_000 + 4 * at for at in range(len(rows))]
    log = tmp_path / "log.csv"
    log.write_text("\n".join(f"{a},{b}" for a, b in zip(["time", *times_s], [header, *rows], strict=True)))
    _, summary = analyze(tmp_path, log, "--capacity-ah 13")
    assert summary["duration_s"] == pytest.approx(1750, abs=10)
    assert ([one["cell"] for one in summary["suspects"]], summary["alerts"]) == ([3, 9], [])


def test_flags_that_sample_topics_would_ignore_are_refused(tmp_path):
    result = packwatch("run", "--current-positive", "discharge", "--state-dir", tmp_path)
    assert result.exit_code != 0
    assert "--current-positive: " in result.stderr
