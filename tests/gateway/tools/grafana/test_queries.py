"""Every query of the committed files, on a real InfluxDB that the real pipeline has filled."""

from dataclasses import replace

import numpy as np
import pytest

from gateway.config.influx import InfluxSettings
from gateway.config.pack import PackSettings
from gateway.pack.cells import group_model
from gateway.sinks.influx import InfluxWriter
from gateway.wire.line_protocol import VERDICT_LEVELS
from pack_manager.report import Alert, PackReport
from pack_manager.simulation import Fault, PackSimulator
from tests.operating import Watched
from tests.servers import InfluxDB

START_S, ROWS, STEP_S, INTERVAL_S = 1_741_003_200, 4320, 10, 600
END_S = START_S + ROWS * STEP_S
INTERVALS = (END_S - START_S) // INTERVAL_S
CELLS, WEAK, SOUND = 12, 5, 6
SETTINGS = {"cell": "nmc", "capacity_ah": 50, "thresholds": {"charge_max_a": 500, "discharge_max_a": 500}}
DAY_BEFORE_S = START_S - 86_400


def run_pack(faults=(), rows=ROWS, hot_rows=slice(0), action=None, start_s=START_S, step_s=STEP_S):
    settings = PackSettings(**SETTINGS)
    simulator = PackSimulator(group_model(settings), CELLS, list(faults), step_s=step_s, start_s=start_s)
    samples = simulator.run(rows)
    samples.temperature_c[hot_rows, 1] += 45
    watched = Watched(store_interval_s=INTERVAL_S, **SETTINGS)
    watched.send(replace(samples, bms_soc=simulator.true_soc.mean(axis=1)))
    if action:
        watched.give(action, note='<b>"Seen"</b> \\')
    return watched.of(PackReport), watched.of(Alert), watched.of(object)


@pytest.fixture(scope="module")
def packs():
    return {
        "bus-7": run_pack([Fault("low_capacity", WEAK, 0.2)], hot_rows=slice(1000, 1100)),
        "hot": run_pack(hot_rows=slice(-200, None)),
        "cooled": run_pack(hot_rows=slice(1000, 1100)),
        "parked": run_pack(rows=ROWS - 360),
        "seen": run_pack(hot_rows=slice(-200, None), rows=ROWS - 1, action="ack"),
        "gone": run_pack(hot_rows=slice(-200, None), rows=ROWS - 360, action="forget"),
        # It takes more than half a day to be called healthy, and to have a daily record.
        "proven": run_pack(start_s=DAY_BEFORE_S, step_s=(END_S - DAY_BEFORE_S) / ROWS),
    }


@pytest.fixture(scope="module")
def ask(packs, tmp_path_factory):
    """Runs a query as Grafana would, with cell 5 of bus-7 chosen."""
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        writer = InfluxWriter(InfluxSettings(influx_url=server.url))
        for pack, (*_, results) in packs.items():
            assert writer.send([(pack, result) for result in results]) == []

        def ask(influxql, pack="bus-7", cell=WEAK, from_s=START_S):
            macros = {
                "$timeFilter": f"time >= {from_s}000ms and time <= {END_S}000ms",
                "$__interval": f"{INTERVAL_S}s",
                "$pack": pack,
                "$cell": f"{cell:03d}",
            }
            for macro, value in macros.items():
                influxql = influxql.replace(macro, value)
            return server.query("packwatch", influxql)

        yield ask


@pytest.fixture
def panels(boards, ask):
    """A dashboard's answers, by the title of the panel."""

    def panels(name, pack="bus-7", cell=WEAK):
        return {
            panel["title"]: ask(panel["targets"][0]["query"], pack, cell) for panel in boards[name]["panels"]
        }

    return panels


def assert_lines(rows, reports, expected):
    """Rows over time against each column's figures, one for each report. The range ends in an empty interval.

    A row holds the mean of its interval, in which each change of an alert adds a report.
    """
    intervals = np.array([(report.time_s - START_S) // INTERVAL_S for report in reports])
    assert rows[0].keys() - {"time", "cell"} == expected.keys()
    for name, figures in expected.items():
        assert np.isfinite(figures).any()
        drawn = np.array([row[name] for row in rows], dtype=float)
        known = [np.array(figures)[(intervals == n) & np.isfinite(figures)] for n in range(INTERVALS)]
        means = [part.mean() if len(part) else np.nan for part in known]
        np.testing.assert_allclose(drawn, [*means, np.nan], rtol=2e-5, atol=2e-5, err_msg=name)


def only_value(rows):
    (row,) = rows
    (value,) = (value for name, value in row.items() if name != "time")
    return value


def still_open(alerts):
    last = {(alert.kind, alert.cell, alert.raised_s): alert for alert in alerts}
    return [alert for alert in last.values() if alert.cleared_s is None]


def test_the_fleet_is_counted_and_ranked(boards, panels, packs):
    answers = panels("fleet")
    table = answers.pop("Packs by need")
    assert [row["pack"] for row in table if row["severity"] < 0] == ["gone"]
    table = [row for row in table if row["severity"] >= 0]
    counts = {title: only_value(rows) for title, rows in answers.items()}
    assert counts == {"Critical": 2, "Warning": 1, "Healthy": 1, "Packs seen": 6}
    for step in boards["fleet"]["panels"][-1]["transformations"]:
        for order in step["options"].get("sort", []):
            table.sort(key=lambda row, field=order["field"]: row[field], reverse=order["desc"])
    assert (table[2]["pack"], table[-1]["pack"]) == ("bus-7", "proven")
    assert f"Cell {WEAK} " in table[2]["verdict_reason"]
    for row in table:
        last = packs[row.pop("pack")][0][-1]
        assert row.pop("time") == last.time_s * 10**9
        assert row.pop("verdict_level") == VERDICT_LEVELS[last.verdict.name]
        assert row.pop("verdict_reason") == last.verdict.reason
        figures = {name: getattr(last.pack, name) for name in row}
        np.testing.assert_allclose(
            np.array(list(row.values()), dtype=float), list(figures.values()), rtol=1e-5
        )


def test_every_panel_of_the_pack_shows_its_figure(panels, packs):
    answers, (reports, alerts, _) = panels("pack"), packs["bus-7"]
    for title, name in {
        "SOC": "soc",
        "Health": "soh",
        "Imbalance": "soc_spread",
        "Usable energy": "usable_energy_wh",
        "Balancing would gain": "balancing_gain_ah",
        "Lost to ageing": "ageing_loss_ah",
    }.items():
        assert only_value(answers.pop(title)) == pytest.approx(getattr(reports[-1].pack, name), rel=1e-5)
    for title, names in {
        "Power limits": {"Charge": "charge_power_w", "Discharge": "discharge_power_w"},
        "Pack SOC": {"packwatch": "soc", "BMS": "bms_soc"},
        "Current": {"Current": "current_a"},
        "Temperature": {"Warmest": "temperature_max_c", "Coldest": "temperature_min_c"},
    }.items():
        expected = {line: [getattr(report.pack, name) for report in reports] for line, name in names.items()}
        assert_lines(answers.pop(title), reports, expected)
    for title, name in {"SOC of every cell": "soc", "SOC against the pack's centre": "soc_offset"}.items():
        rows = answers.pop(title)
        for index in range(CELLS):
            own = [row for row in rows if int(row["cell"]) == index + 1]
            assert_lines(own, reports, {name: [getattr(report.cells, name)[index] for report in reports]})
    assert min(answers["Capacity"], key=lambda row: row["capacity_ah"])["cell"] == "005"
    for title, name in {"Capacity": "capacity_ah", "Resistance": "resistance_ohm"}.items():
        drawn = [row[name] for row in answers.pop(title)]
        assert drawn == pytest.approx(getattr(reports[-1].cells, name), rel=1e-5)
    listed = {(row["kind"], row["raised_ms"] / 1000, row["message"]) for row in answers.pop("Open alerts")}
    assert listed == {(alert.kind, alert.raised_s, alert.message) for alert in still_open(alerts)}
    assert "low_capacity" in {kind for kind, _, _ in listed}
    assert not answers


def test_an_alert_that_has_cleared_is_not_listed(panels, packs):
    assert packs["cooled"][1]
    assert panels("pack", "cooled")["Open alerts"] == panels("pack", "gone")["Open alerts"] == []


def test_a_short_time_range_finds_an_old_alert_with_its_mark_and_note(boards, ask):
    (panel,) = (panel for panel in boards["pack"]["panels"] if panel["title"] == "Open alerts")
    query = panel["targets"][0]["query"].replace(
        "$timeFilter", f"time >= {END_S - 900}s and time <= {END_S}s"
    )
    assert "low_capacity" in [row["kind"] for row in ask(query)]
    assert {(row["mark"], row["note"]) for row in ask(query, "seen")} == {
        ("acknowledged", '<b>"Seen"</b> \\')
    }


def test_every_panel_of_the_cell_shows_its_figure(panels, packs):
    answers, (reports, *_) = panels("cell", cell=SOUND), packs["bus-7"]

    def figures(name):
        return np.array([getattr(report.cells, name)[SOUND - 1] for report in reports])

    measured, modelled = figures("voltage_v"), figures("model_voltage_v")
    assert_lines(
        answers.pop("Measured and modelled voltage"), reports, {"Measured": measured, "Modelled": modelled}
    )
    assert_lines(answers.pop("Measured less modelled voltage"), reports, {"Error": measured - modelled})
    assert_lines(answers.pop("Temperature"), reports, {"Temperature": figures("temperature_c")})
    for title, (name, sigma) in {
        "SOC": ("soc", "soc_sigma"),
        "SOC against the pack's centre": ("soc_offset", "soc_offset_sigma"),
        "Capacity": ("capacity_ah", "capacity_sigma_ah"),
        "Resistance": ("resistance_ohm", "resistance_sigma_ohm"),
        "Self-discharge per day": ("self_discharge_per_day", "self_discharge_sigma_per_day"),
    }.items():
        centre, width = figures(name), 2 * figures(sigma)
        band = {"Estimate": centre, "Upper": centre + width, "Lower": centre - width}
        assert_lines(answers.pop(title), reports, band)
    assert answers.pop("Open alerts") == []
    assert {row["cell"] for row in panels("cell")["Open alerts"]} == {"005"}
    assert not answers


def test_tables_and_bars_name_only_columns_that_exist(boards, ask):
    for name, panel in ((name, panel) for name, board in boards.items() for panel in board["panels"]):
        chosen = {"pack": "proven", "from_s": DAY_BEFORE_S} if name == "years" else {}
        for step in panel.get("transformations", []):
            columns = {*ask(panel["targets"][0]["query"], **chosen)[0], "Time"}
            assert columns >= step["options"].get("includeByName", {}).keys()


def test_variables_offer_the_packs_and_cells(boards, ask, packs):
    expected = {"pack": sorted(packs), "cell": [f"{cell:03d}" for cell in range(1, CELLS + 1)]}
    for variable in boards["pack"]["templating"]["list"] + boards["cell"]["templating"]["list"]:
        assert [row["value"] for row in ask(variable["query"])] == expected[variable["name"]]


@pytest.mark.parametrize("board", ["pack", "cell"])
def test_annotations_mark_each_raising(boards, ask, packs, board):
    annotation, _ = boards[board]["annotations"]["list"]
    assert ask(annotation["target"]["query"])[0][annotation["target"]["titleColumn"]]
    raised = [a for a in packs["bus-7"][1] if a.cleared_s is None and (board == "pack" or a.cell == WEAK)]
    marks = sorted((row["time"] / 10**9, row["message"]) for row in ask(annotation["target"]["query"]))
    assert marks == sorted((alert.raised_s, alert.message) for alert in raised) != []


@pytest.mark.parametrize(("name", "pack"), [("critical", "hot"), ("warning", "bus-7"), ("silent", "parked")])
def test_each_rule_fires_for_its_pack_alone(rules, ask, name, pack):
    query, reduce, threshold = (step["model"] for step in rules[name]["data"])
    assert reduce["reducer"] == "last"
    last = {row.pop("pack"): only_value([row]) for row in ask(query["query"])}
    test, bounds = (threshold["conditions"][0]["evaluator"][key] for key in ("type", "params"))
    low, high = {"gt": (*bounds, np.inf), "lt": (-np.inf, *bounds), "within_range": bounds}[test]
    assert [owner for owner, value in last.items() if low < value < high] == [pack]
