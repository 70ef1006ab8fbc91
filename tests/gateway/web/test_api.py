import math
import re
from pathlib import Path

import pytest

from tests.gateway.web.packs import keep
from tests.results import START_S, alert, report


def names(answer):
    return [pack["pack"] for pack in answer.json["packs"]]


@pytest.fixture
def fleet(store, serve):
    for pack, severity, stale in [
        ("bus-10", 0, 0),
        ("bus-9", 1, 0),
        ("van", 2, 0),
        ("rack", 0, 2),
        ("yacht", 3, 0),
    ]:
        keep(store, pack, [report(severity=severity, stale_cells=stale)])
    return serve()


def test_packs_are_listed_by_need_then_by_name(fleet, ask):
    answer = ask(fleet, "/api/v1/packs")
    assert names(answer) == ["yacht", "van", "rack", "bus-9", "bus-10"]
    assert answer.json["counts"] == {"critical": 1, "warning": 1, "partial": 1, "offline": 0, "ok": 2}


def test_the_list_is_searched_filtered_and_paged(fleet, ask):
    assert names(ask(fleet, "/api/v1/packs?search=BUS")) == ["bus-9", "bus-10"]
    assert names(ask(fleet, "/api/v1/packs?condition=partial")) == ["rack"]
    page = ask(fleet, "/api/v1/packs?limit=2&offset=1")
    assert (names(page), page.json["matches"]) == (["van", "rack"], 5)


def test_a_silent_pack_is_offline_and_keeps_its_alert(fleet, serve, ask):
    packs = ask(serve(offline_after_s=0), "/api/v1/packs").json["packs"]
    assert {pack["link"] for pack in packs} == {"offline"}
    assert [pack["condition"] for pack in packs] == ["critical", "warning", *["offline"] * 3]


def test_a_pack_has_its_cells_and_alerts_and_unknown_is_null(store, serve, ask):
    latest = report(soh=math.nan)
    keep(store, "bus", [latest], [alert(START_S - 9), alert(START_S - 5, cell=1, cleared_s=START_S)])
    pack = ask(serve(), "/api/v1/packs/bus").json
    assert pack["state"]["soh"] is None
    assert pack["cells"]["soc"] == pytest.approx(latest.cells.soc)
    assert [(entry["cell"], entry["cleared_s"]) for entry in pack["alerts"]] == [(3, None), (1, START_S)]


def test_history_is_thinned_and_ends_at_the_latest_report(store, serve, ask):
    reports = {START_S + 10 * step: report(START_S + 10 * step) for step in range(200)}
    keep(store, "bus", reports.values())
    history = ask(serve(), "/api/v1/packs/bus/history?span_s=1000&limit=11&figure=capacity_ah&cell=2").json
    assert history["time"] == [START_S + 990 + 100 * step for step in range(11)]
    shown = [reports[time_s] for time_s in history["time"]]
    assert history["state"]["soc"] == pytest.approx([r.pack.soc for r in shown])
    assert history["cells"]["capacity_ah"][3] == pytest.approx([r.cells.capacity_ah[3] for r in shown])
    assert history["cell"]["voltage_v"] == pytest.approx([r.cells.voltage_v[1] for r in shown])


def test_history_starts_anew_when_the_cell_count_changes(store, serve, ask):
    keep(store, "bus", [report(START_S + step, cells) for step, cells in enumerate([4, 6, 4, 4])])
    assert ask(serve(), "/api/v1/packs/bus/history?figure=soc").json["time"] == [START_S + 2, START_S + 3]


def test_the_documented_addresses_answer(store, serve, ask):
    manual = (Path(__file__).parents[3] / "docs" / "page.md").read_text(encoding="utf-8")
    paths = re.findall(r"(?:^\| `|curl 'http://127.0.0.1:8080)(/[^`']+)", manual, re.MULTILINE)
    listed = re.findall(r"^\| `(packs[^`]*|alerts)`", manual, re.MULTILINE)
    paths += [f"/api/v1/{path.replace('ID', 'bus-7')}" for path in listed]
    assert len(paths) >= 7
    keep(store, "bus-7", [report(cells=41)])
    server = serve()
    assert {path: ask(server, path).status for path in paths} == dict.fromkeys(paths, 200)


@pytest.mark.parametrize(
    ("path", "status", "error"),
    [
        ("/tram", 404, "No pack named 'tram' has reported."),
        ("?limit=0", 400, "limit must be a whole number from 1 to 1000, got '0'."),
        ("?condition=fine", 400, "condition must be one of critical, warning,"),
        ("/van/history?cell=5", 400, "cell must be a whole number from 1 to 4, got '5'."),
        ("/van/history?span_s=nan", 400, "span_s must be a whole number"),
        ("/van/history?figure=colour", 400, "figure must be one of soc,"),
    ],
)
def test_a_bad_request_is_told_what_is_wrong(fleet, ask, path, status, error):
    answer = ask(fleet, f"/api/v1/packs{path}")
    assert answer.status == status
    assert answer.json["error"].startswith(error)
