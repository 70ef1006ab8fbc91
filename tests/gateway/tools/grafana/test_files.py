"""What can be checked of the committed files without a Grafana."""

import json
import re
from itertools import combinations

import jsonschema
import pytest

from gateway.tools.grafana.export import plain
from gateway.tools.grafana.rules import rules as build_rules
from tests.forked import packwatch

PANEL_TYPES = {"barchart", "stat", "table", "timeseries"}
UNITS = {"amp", "amph", "celsius", "dateTimeFromNow", "none", "ohm", "percentunit", "volt", "watt", "watth"}
"""Ids from Grafana's list of value formats."""
NOT_IN_INFLUXDB_3 = re.compile(r"\b(SLIMIT|SOFFSET|SHOW SERIES|CARDINALITY|INTO|SAMPLE|HOLT_WINTERS)\b", re.I)


def values_of(key, tree):
    """Every value of a key, at any depth, as a plain key or as the id of an override."""
    if isinstance(tree, dict):
        if key in tree:
            yield tree[key]
        if tree.get("id") == key:
            yield tree["value"]
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from values_of(key, branch)


@pytest.fixture
def validate(data):
    def validate(instance, file, definition):
        schema = json.loads((data / "grafana" / f"{file}.jsonschema.json").read_text())
        if file == "dashboard":  # Grafana takes any value in these two places, which its export calls objects
            schema["definitions"]["MatcherConfig"]["properties"]["options"] = {}
            schema["definitions"]["DynamicConfigValue"]["properties"]["value"] = {}
        jsonschema.Draft7Validator(schema | {"$ref": f"#/definitions/{definition}"}).validate(instance)

    return validate


def test_the_committed_files_are_what_the_code_makes(committed, tmp_path):
    assert len(packwatch("grafana", "export", tmp_path).stdout.splitlines()) == 5
    for path in tmp_path.rglob("*.json"):
        expected = (committed / path.relative_to(tmp_path)).read_text()
        assert path.read_text() == expected, "run: packwatch grafana export deploy/grafana"


def test_dashboards_and_panels_fit_the_schemas(boards, validate):
    for board in boards.values():
        validate(board, "dashboard", "Dashboard")
        for panel in board["panels"]:
            if "options" in panel:
                validate(panel["options"], panel["type"], "Options")
            if custom := panel["fieldConfig"]["defaults"].get("custom"):
                validate(custom, panel["type"], "FieldConfig")


def test_rules_fit_the_schema(validate):
    for rule in plain(build_rules("source", "folder")):
        validate(rule, "alerting", "Rule")


def test_panel_types_and_units_are_known(boards):
    assert {panel["type"] for board in boards.values() for panel in board["panels"]} == PANEL_TYPES
    assert set(values_of("unit", boards)) == UNITS


def test_panels_fill_the_grid_without_overlap(boards):
    for board in boards.values():
        areas = [
            {(x, y) for x in range(at["x"], at["x"] + at["w"]) for y in range(at["y"], at["y"] + at["h"])}
            for at in values_of("gridPos", board)
        ]
        assert not any(one & other for one, other in combinations(areas, 2))
        covered = set().union(*areas)
        assert covered == {(x, y) for x in range(24) for y in range(len(covered) // 24)}


def test_links_lead_down_and_up_with_the_variables_they_need(boards):
    routes = set()
    for name, board in boards.items():
        for url in values_of("url", board):
            target = re.match(r"/d/packwatch-(\w+)\?", url.replace("${__data.fields.scope}", "cell"))[1]
            needed = [variable["name"] for variable in boards[target]["templating"].get("list", [])]
            assert re.findall(r"var-(\w+)=", url) == needed
            routes.add(f"{name}>{target}")
    assert routes == {"fleet>pack", "pack>cell", "pack>fleet", "cell>pack", "cell>fleet"} | {
        "pack>years",
        "years>fleet",
        "years>pack",
        "years>cell",
    }


def test_no_link_or_annotation_is_hidden_in_a_menu(boards):
    shown = [[board.get("links"), board["annotations"]] for board in boards.values()]
    assert "years" in json.dumps(shown)
    assert list(values_of("placement", shown)) == []


def test_the_silent_rule_can_be_switched_on_for_a_file(tmp_path):
    packwatch("grafana", "export", tmp_path, "--silent-rule")
    assert not any(values_of("isPaused", json.loads(next(tmp_path.rglob("packwatch.json")).read_text())))


def test_every_query_is_bounded_in_time_as_influxdb_3_needs(boards, rules):
    selects = [query for query in values_of("query", [boards, rules]) if query.startswith("SELECT")]
    assert [
        query for query in selects if "$timeFilter" not in query.rpartition("SELECT")[2].split("GROUP")[0]
    ] == []


def test_the_fleet_and_the_rules_read_no_figures_of_cells(boards, rules):
    queries = " ".join(values_of("query", [boards["fleet"], rules]))
    assert set(re.findall(r'FROM "?(\w+)', queries)) == {"pack", "open_alert"}


def test_no_query_uses_what_influxdb_3_lacks(boards, rules):
    assert not NOT_IN_INFLUXDB_3.search(" ".join(values_of("query", [boards, rules])))
