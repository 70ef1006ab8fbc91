"""The state file of format version 1, which every later release must resume from."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.fixtures.make_state_v1 import FOLDER, PACK, SETTINGS, send
from tests.forked import packwatch
from tests.servers import wait_for
from tests.service import Running

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture
def state_file(tmp_path):
    (tmp_path / "state").mkdir()
    return shutil.copyfile(FOLDER / "state.db", tmp_path / "state/state.db")


def episodes(pack):
    return {(alert["kind"], alert["cell"], alert["raised_s"], alert["cleared_s"]) for alert in pack["alerts"]}


def test_the_fixture_has_rows_of_every_kind(state_file):
    with closing(sqlite3.connect(state_file)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
        for table in ("checkpoints", "journal", "alerts", "outboxes", "results"):
            assert db.execute(f"SELECT 1 FROM {table}").fetchone(), table
    assert {cleared_s is None for *_, cleared_s in episodes(EXPECTED["pack"])} == {True, False}


@pytest.mark.usefixtures("state_file")
def test_the_service_resumes_with_filters_health_alerts_and_outbox(influxdb, tmp_path):
    with Running(tmp_path, *SETTINGS, "--influx-url", influxdb.url) as service:
        assert service.get(f"/api/v1/packs/{PACK}/history")["time"] == EXPECTED["stored_times"]
        wait_for(lambda: service.metrics()["outbox_depth:influx"] == 0, "the outbox to drain")
        sent = [point["time"] / 10**9 for point in influxdb.query("packwatch", 'SELECT "soc" FROM "pack"')]
        assert sent == [time_s for time_s in EXPECTED["stored_times"] if time_s >= EXPECTED["unsent_from_s"]]

        send(service, [EXPECTED["last_row"], *EXPECTED["rows_to_come"]])
        before, after = EXPECTED["pack"], service.get(f"/api/v1/packs/{PACK}")
        assert service.metrics()["samples_total:duplicate"] == 1
        assert after["time"] > before["time"]
        # The journal's hour of samples is learned from anew, which moves all cells alike.
        factor = after["state"]["capacity_ah"] / before["state"]["capacity_ah"]
        assert abs(factor - 1) < before["state"]["capacity_sigma_ah"] / before["state"]["capacity_ah"] / 4
        expected_ah = [factor * capacity_ah for capacity_ah in before["cells"]["capacity_ah"]]
        assert after["cells"]["capacity_ah"] == pytest.approx(expected_ah, rel=0.01)
        assert episodes(after) == episodes(before)
        assert not any(words in service.log for words in ("afresh", "has changed", "damaged", "is lost"))


def test_a_newer_file_stops_the_command_and_is_left_untouched(state_file):
    with closing(sqlite3.connect(state_file)) as db:
        db.execute("PRAGMA user_version = 1000")
    before = state_file.read_bytes()
    done = packwatch(
        "run", "--state-dir", state_file.parent, "--http-port=0", "--embedded-port=0", timeout=120
    )
    assert done.returncode == 1
    assert done.stderr.startswith(f"Error: {state_file} has format version 1000")
    assert state_file.read_bytes() == before
