"""The state file and the cell file of format versions 2 and 3, which every later release must open."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from cell_agent.library import load_cell
from cell_agent.model import CellModel
from tests.fixtures.make_state_v2 import FOLDER, NOTE, PACK, SETTINGS, WEAK, send
from tests.service import Running

SOC = np.linspace(0.3, 0.9, 7)


def picked(items, *keys):
    return [tuple(item[key] for key in keys) for item in items]


@pytest.mark.parametrize("version", [2, 3])
def test_the_service_resumes_with_the_learned_cell_the_marks_and_the_records(tmp_path, version):
    folder = FOLDER.with_name(f"state_v{version}")
    expected = json.loads((folder / "expected.json").read_text())
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(shutil.copyfile(folder / "state.db", tmp_path / "state/state.db"))) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (version,)
        assert db.execute("SELECT 1 FROM journal").fetchone()
    before, learned, route = expected["pack"], load_cell(folder / "cell.json"), f"/api/v1/packs/{PACK}"

    with Running(tmp_path, *SETTINGS) as service:
        assert service.get(f"{route}/history")["time"] == expected["stored_times"]
        assert service.get(route)["state"] == before["state"]
        assert service.get(route)["cells"] == before["cells"]
        daily = service.get(f"{route}/daily")
        assert daily["time"] == expected["daily"]["time"] != []
        assert daily["cells"]["capacity_ah"] == expected["daily"]["cells"]["capacity_ah"]
        in_use = CellModel.model_validate(service.get(f"{route}/cell.json"))
        assert in_use.ocv(SOC) == pytest.approx(learned.ocv(SOC), abs=0.005)
        assert in_use.capacity_ah == pytest.approx(learned.capacity_ah, rel=0.01)

        send(service, expected["rows_to_come"])
        after = service.get(route)
        assert service.metrics()["samples_total:duplicate"] == 1
        assert not any(words in service.log for words in ("afresh", "has changed", "damaged", "is lost"))

    assert after["time"] > before["time"]
    assert after["cells"]["capacity_ah"] == pytest.approx(before["cells"]["capacity_ah"], rel=0.03)
    assert picked(after["events"], "kind", "cell") == picked(before["events"], "kind", "cell")
    keys = "kind", "cell", "raised_s", "cleared_s"
    assert picked(after["alerts"], *keys) == picked(before["alerts"], *keys)
    (weak,) = (alert for alert in after["alerts"] if alert["kind"] == "low_capacity")
    assert (weak["cell"], weak["cleared_s"], weak["mark"]["note"]) == (WEAK, None, NOTE)
