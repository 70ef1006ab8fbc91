"""A log goes through a stock Mosquitto and the service into InfluxDB, and gives what `analyze` gives."""

import json

import numpy as np
import pandas as pd

from pack_manager.simulation import Fault
from tests.forked import packwatch
from tests.service import Running, simulated, write_log


def replay_and_analyze(folder, log, mosquitto, influxdb, pack_flags, log_flags, interval_s):
    """Checks that the two agree on every stored SOC and on every alert, and returns the alerts."""
    analyzed = packwatch("analyze", log, *pack_flags, *log_flags, "-o", folder / "analysis")
    assert analyzed.returncode == 0, analyzed.stderr
    database = folder.name
    flags = ["--broker", mosquitto.url, "--influx-url", influxdb.url, "--influx-database", database]
    with Running(folder, *flags, *pack_flags, "--store-interval-s", interval_s) as service:
        replayed = packwatch(
            "replay", log, *log_flags, "--broker", mosquitto.url, "--pack", "car", "--speed", "max"
        )
        assert replayed.returncode == 0, replayed.stderr
        figures = service.metrics()
        assert figures["outbox_depth:influx"] == 0
        assert service.stop() == 0

    summary = json.loads((folder / "analysis/summary.json").read_text())
    assert figures["samples_total:used"] + figures["samples_total:duplicate"] == summary["samples"]
    points = pd.DataFrame(influxdb.query(database, "SELECT soc FROM cell WHERE pack = 'car' GROUP BY cell"))
    stored = points.pivot(index="time", columns="cell", values="soc")
    start_s = influxdb.query(database, "SELECT version FROM pack LIMIT 1")[0]["time"] / 1e9
    expected = pd.read_csv(folder / "analysis/soc.csv", index_col="time_s")
    changes_s = [one[key] for one in summary["alerts"] for key in ("raised_s", "cleared_s") if one[key]]
    first_of_interval = ~((expected.index + start_s) // interval_s).duplicated()
    expected = expected[first_of_interval | expected.index.isin(changes_s)].dropna(how="all")
    np.testing.assert_allclose(stored.index / 1e9 - start_s, expected.index, atol=1e-3)
    np.testing.assert_allclose(stored, expected, rtol=0, atol=1e-4)

    raised = influxdb.query(database, "SELECT * FROM alert WHERE open = 1")
    # The summary words an alert that is still open with the last figures. The others keep their words.
    alerts = sorted((row["raised_s"] - start_s, row["kind"], row["severity"]) for row in raised)
    assert alerts == sorted((a["raised_s"], a["kind"], a["severity"]) for a in summary["alerts"])
    cleared = {alert["message"] for alert in summary["alerts"] if alert["cleared_s"]}
    assert cleared <= {row["message"] for row in raised}
    return {row["cell"] for row in raised if row["severity"] != "info"} - {"all"}


def test_a_real_car(tmp_path, data, mosquitto, shared_influxdb):
    log, flags = (
        data / "packs/road-cars/car2.zip",
        (["--capacity-ah", 120], ["--current-positive", "discharge"]),
    )
    assert "082" in replay_and_analyze(tmp_path, log, mosquitto, shared_influxdb, *flags, interval_s=3600)


def test_a_simulated_pack(tmp_path, mosquitto, shared_influxdb):
    faults = [Fault("low_capacity", 4, 0.15), Fault("imbalance", 9, -0.1)]
    log = write_log(tmp_path / "pack.csv", simulated(4000, cells=12, faults=faults))
    flagged = replay_and_analyze(tmp_path, log, mosquitto, shared_influxdb, ["--cell", "nmc"], [], 20)
    assert flagged == {"004", "009"}
