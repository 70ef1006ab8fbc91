"""The dashboards' tables, from a real InfluxDB through Grafana's own library: make test-grafana

The frames are shaped as the InfluxQL back end shapes a table: Time, then the tags, then the fields.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest

from gateway.config.influx import InfluxSettings
from gateway.pack.stages import MANAGER_ONLY
from gateway.sinks.influx import InfluxWriter
from tests.operating import Watched
from tests.results import START_S, alert, report
from tests.servers import InfluxDB

ROOT = Path(__file__).parents[2]
ALERTS = [
    alert(kind="sensor_fault", cell=1, severity="info"),
    alert(kind="imbalance", cell=None),
    alert(kind="self_discharge", cell=23, severity="critical"),
]


@pytest.fixture(scope="module")
def show(tmp_path_factory):
    hub = Watched(MANAGER_ONLY)
    hub.forward(*ALERTS, report(cells=23, severity=3, worst_alert=ALERTS[2], soc=0.57), pack="bus-7")
    hub.give("ack", "bus-7", cell=23, note="<b>Seen</b>")
    for pack, severity, spread in (
        ("calm", 0, 0.01),
        ("gone", 3, 0.5),
        ("uneven", 0, 0.04),
        ("weak", 2, 0.0),
    ):
        hub.forward(report(severity=severity, soc_spread=spread), pack=pack)
    hub.give("forget", "gone")
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        assert InfluxWriter(InfluxSettings(influx_url=server.url)).send(hub.results) == []

        def show(board, title):
            panels = json.loads((ROOT / f"deploy/grafana/dashboards/{board}.json").read_text())["panels"]
            (panel,) = (panel for panel in panels if panel["title"] == title)
            query = panel["targets"][0]["query"].replace("$pack", "bus-7")
            rows = server.query("packwatch", query.replace("$timeFilter", f"time > {START_S - 60:.0f}s"))
            rows = [{"Time": row.pop("time") // 10**6} | row for row in rows]
            given = {
                "panel": panel,
                "rows": rows,
                "variables": {"pack": "bus-7", "__url_time_range": "from=0"},
            }
            done = subprocess.run(
                ["node", ROOT / "tests/outside/grafana/show.cjs"],
                input=json.dumps(given),
                env=os.environ | {"NODE_PATH": str(ROOT / "build/grafana/node_modules")},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stderr
            return json.loads(done.stdout.splitlines()[-1])

        yield show


def column(rows, name):
    return [row[name]["text"] for row in rows]


def test_the_fleet_is_ranked_by_need_without_its_retired_packs(show):
    rows = show("fleet", "Packs by need")
    assert column(rows, "Pack") == ["bus-7", "weak", "uneven", "calm"]
    assert column(rows, "Worst alert") == ["Critical", "Warning", "None", "None"]
    assert (rows[0]["SOC"]["text"], rows[0]["Pack"]["links"]) == (
        "57%",
        ["/d/packwatch-pack?var-pack=bus-7&from=0"],
    )


def test_open_alerts_are_ranked_and_each_leads_somewhere(show):
    rows = show("pack", "Open alerts")
    assert list(rows[0]) == ["Severity", "Cell", "What to do", "Mark", "Note", "Raised"]
    assert column(rows, "Severity") == ["Critical", "Warning", "Info"]
    assert [row["Cell"]["links"][0].partition("&from")[0] for row in rows] == [
        "/d/packwatch-cell?var-pack=bus-7&var-cell=023",
        "/d/packwatch-pack?var-pack=bus-7&var-cell=all",
        "/d/packwatch-cell?var-pack=bus-7&var-cell=001",
    ]
    assert (rows[0]["Mark"]["text"], rows[0]["Note"]["text"]) == ("acknowledged", "<b>Seen</b>")
    assert rows[0]["Raised"]["text"].endswith(" ago")


@pytest.mark.parametrize(("title", "unit"), [("Capacity", "Ah"), ("Resistance", "Ω")])
def test_bars_have_a_cell_and_a_figure_with_its_unit(show, title, unit):
    rows = show("pack", title)
    assert (list(rows[0]), column(rows, "cell")[-1]) == (["cell", title], "023")
    assert all(text.endswith(unit) for text in column(rows, title))
