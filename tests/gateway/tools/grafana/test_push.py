"""`grafana push` against a small model of the documented HTTP API; no Grafana runs in these tests."""

import copy
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from click.testing import CliRunner

from gateway.cli.main import cli
from tests.servers import free_port

TOKEN = "glsa_s3cret"
INFLUXQL = {"uid": "abc", "name": "Batteries", "type": "influxdb", "jsonData": {}}
FLUX = {"uid": "def", "name": "Flux", "type": "influxdb", "jsonData": {"version": "Flux"}}


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "null")
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            return 401, {"message": "Invalid API key"}
        path, things = self.path.removeprefix("/grafana/api/"), self.server.things
        if path == "dashboards/db":
            if body["folderUid"] not in things["folders"] or not body["overwrite"]:
                return 412, {"message": "precondition failed"}
            things["dashboards"][body["dashboard"]["uid"]] = body["dashboard"]
            return 200, {}
        table = things[(path.rpartition("/")[0] if self.command == "PUT" else path).rpartition("/")[2]]
        if self.command == "GET":
            return 200, list(table.values())
        if (body["uid"] in table) != (self.command == "PUT"):
            return 409, {"message": "conflict"}
        table[body["uid"]] = body
        return 200, body

    def do_GET(self):
        status, body = self.answer()
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    do_POST = do_PUT = do_GET  # noqa: N815

    def log_message(self, *line):
        pass


@pytest.fixture
def grafana():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        sources = {source["uid"]: source for source in (INFLUXQL, FLUX)}
        server.things = {"datasources": sources, "folders": {}, "dashboards": {}, "alert-rules": {}}
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def push(port, *arguments, token=TOKEN):
    command = ["grafana", "push", "--url", f"http://127.0.0.1:{port}/grafana/", *arguments]
    return CliRunner().invoke(cli, command, env={"PACKWATCH_GRAFANA_TOKEN": token}, catch_exceptions=False)


def test_a_second_push_changes_nothing_and_keeps_the_users_choices(grafana, boards):
    assert "/grafana/d/packwatch-fleet" in push(grafana.server_port).output
    expected = json.loads(json.dumps(list(boards.values())).replace('"uid": "packwatch"', '"uid": "abc"'))
    assert grafana.things["dashboards"] == {board["uid"]: board for board in expected}
    silent = grafana.things["alert-rules"]["packwatch-silent"]
    assert silent["data"][0]["datasourceUid"] == "abc"
    silent |= {"isPaused": False, "notification_settings": {"receiver": "depot"}}
    before = copy.deepcopy(grafana.things)
    assert push(grafana.server_port).exit_code == 0
    assert grafana.things == before


def test_the_data_source_must_be_clear(grafana):
    grafana.things["datasources"]["ghi"] = INFLUXQL | {"uid": "ghi", "name": "Weather"}
    assert "--datasource must name one of" in push(grafana.server_port).output
    assert "'Batteries', 'Weather'" in push(grafana.server_port, "--datasource", "Flux").output
    assert not grafana.things["folders"]
    assert push(grafana.server_port, "--datasource", "Weather", "--no-rules").exit_code == 0
    assert (len(grafana.things["dashboards"]), grafana.things["alert-rules"]) == (4, {})
    grafana.things["datasources"] = {}
    assert "has no InfluxDB data source" in push(grafana.server_port).output


@pytest.mark.parametrize(
    ("token", "words"), [("hunter2", "Admin role"), ("hunter2\nx", "one line"), (None, "--token-file")]
)
def test_a_bad_token_is_explained_and_not_shown(grafana, token, words):
    result = push(grafana.server_port, token=token)
    assert (result.exit_code, words in result.output, "hunter2" in result.output) == (1, True, False)


def test_an_absent_grafana_is_named():
    assert "/grafana: Connection refused." in push(free_port()).output
