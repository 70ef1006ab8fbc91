"""`packwatch pack` and `packwatch alert` on the real service."""

import csv
import io
import json
import time
from contextlib import contextmanager

import pytest
import urllib3
from click.testing import CliRunner

from gateway.cli.main import cli
from gateway.config.commands import TOKEN_VARIABLE
from gateway.config.model import Config
from gateway.errors import ConfigError
from tests.operating import TOKEN, hot, signed
from tests.results import START_S
from tests.roles import logins
from tests.servers import Mosquitto, free_port, wait_for
from tests.service import Peer

NOTE = '=HYPERLINK("x"), <b>bold</b> [red]'
SAMPLES = hot(95, START_S) + hot(95, START_S + 86_400)


def run(service, *words):
    where = "--url", service.page_url, "--state-dir", service.config.state_dir
    return CliRunner().invoke(cli, list(map(str, [*words, *where])), catch_exceptions=False)


def listed(service, what):
    return json.loads(run(service, what, "list", "--json").stdout)[f"{what}s"]


def retained(url, pack):
    with Peer(url, "#") as peer:
        peer.send("the/end", b"x")
        wait_for(lambda: peer.on("the/end"), "all that is retained")
    return [topic for topic, payload in peer.heard if pack in topic and payload]


@pytest.fixture
def watching(serve, mosquitto):
    @contextmanager
    def watching(**keys):
        with serve(broker=mosquitto.url, home_assistant=True, **keys) as service, Peer(mosquitto.url) as peer:
            if not service.store.latest():
                peer.send("packwatch/car/samples", SAMPLES, retain=True)
                wait_for(lambda: service.store.days("car"), "the pack's first day")
            yield service

    return watching


def test_an_acknowledgement_shows_everywhere_as_text_and_outlasts_a_restart(watching, mosquitto):
    with watching() as service:
        done = run(service, "alert", "ack", "car", "--cell", 2, "--note", NOTE)
        assert done.output == "Acknowledged: over temperature of cell 2.\n"
    with watching() as service, Peer(mosquitto.url, "packwatch/car/alerts/open") as peer:
        (message, *_) = wait_for(lambda: peer.on("packwatch/car/alerts/open"), "the open alerts")
        assert [alert["mark"]["note"] for alert in message["alerts"] + listed(service, "alert")] == [NOTE] * 2
        assert run(service, "alert", "list").output.endswith(f" Note: {NOTE}\n")
        (row,) = csv.DictReader(
            io.StringIO(run(service, "pack", "export", "car", "--format", "alerts").stdout)
        )
        assert (row["mark"], row["note"]) == ("acknowledged", f"'{NOTE}")

        assert run(service, "alert", "silence", "car", "--for", "1s").exit_code == 0
        wait_for(lambda: listed(service, "alert")[0]["mark"] is None, "the silence to end")
        wait_for(lambda: peer.on("packwatch/car/alerts/open")[-1]["alerts"][0]["mark"] is None, "MQTT too")


def test_a_renamed_pack_keeps_its_history_and_a_forgotten_one_leaves_nothing(watching, serve, mosquitto):
    with watching() as service:
        before = [run(service, "pack", "export", "car", "--format", form).stdout for form in ("csv", "daily")]
        topics = wait_for(lambda: retained(mosquitto.url, "car"), "the retained topics")
        assert "car is now van" in run(service, "pack", "rename", "car", "van").output
    with watching() as service:
        history, daily = (
            run(service, "pack", "export", "van", "--format", f).stdout for f in ("csv", "daily")
        )
        assert (history.startswith(before[0]), daily) == (True, before[1])
        assert [alert["pack"] for alert in listed(service, "alert") + listed(service, "pack")] == ["van"] * 2
        assert retained(mosquitto.url, "car") == []
        moved = {topic.replace("car", "van") for topic in topics if "samples" not in topic}
        assert len(moved) > 15
        wait_for(
            lambda: set(retained(mosquitto.url, "van")) >= moved - {"packwatch/van/status"}, "the new topics"
        )

        assert "van is forgotten" in run(service, "pack", "forget", "van").output
        wait_for(lambda: not retained(mosquitto.url, "van"), "the topics to go")
    with serve(broker=mosquitto.url) as service:
        assert run(service, "pack", "list").output == "No pack has reported yet.\n"
        assert list(service.store.checkpoints()) == []


def test_a_pack_beyond_the_limit_is_retired_once_and_can_return(watching, mosquitto):
    with watching():
        wait_for(lambda: len(retained(mosquitto.url, "car")) > 15, "the retained topics")
    for _ in range(2):
        with watching(max_packs=0) as service:
            wait_for(lambda: not retained(mosquitto.url, "car"), "the topics to go")
            assert ([pack["condition"] for pack in listed(service, "pack")], listed(service, "alert")) == (
                ["retired"],
                [],
            )
            assert [event.kind for event in service.store.events("car")] == ["retired"]
    with watching() as service, Peer(mosquitto.url) as peer:
        peer.send("packwatch/car/samples", hot(95, START_S + 90_000))
        wait_for(lambda: listed(service, "pack")[0]["condition"] == "critical", "its return")
        assert len(listed(service, "alert")) == 1
    with watching(max_packs=0) as service:
        assert run(service, "pack", "forget", "car").exit_code == 0
        assert listed(service, "pack") == []


def test_exports_hold_what_was_stored(watching, tmp_path):
    with watching() as service:
        for name in ("car.csv", "car.html"):
            assert run(service, "pack", "export", "car", "-o", tmp_path / name).exit_code == 0
        recent = run(service, "pack", "export", "car", "--last", "1h").stdout
        assert (
            "No pack named 'van'" in run(service, "pack", "export", "van", "-o", tmp_path / "car.csv").output
        )
        assert (
            "cannot write it" in run(service, "pack", "export", "car", "-o", tmp_path / "no/car.csv").output
        )
    rows = list(csv.DictReader((tmp_path / "car.csv").open()))
    assert (len(rows), len(recent.splitlines())) == (len(SAMPLES), 13)
    assert (rows[0]["time"], rows[0]["cell_4_voltage_v"]) == ("2025-03-03T11:10:00.000Z", "3.7")
    assert "Critical: Cell 2" in (tmp_path / "car.html").read_text()


def test_a_command_over_http_needs_the_token_and_the_pages_own_site(watching):
    def post(body='{"action": "ack"}', **headers):
        answer = urllib3.request(
            "POST", f"{service.page_url}/api/v1/packs/car/commands", body=body, headers=headers
        )
        assert "Access-Control-Allow-Origin" not in answer.headers
        return answer.status

    with watching() as service:
        file = service.config.state_dir / "token"
        token = {"X-Packwatch-Token": file.read_text().strip()}
        assert file.stat().st_mode & 0o077 == 0
        assert post() == post(**{"X-Packwatch-Token": TOKEN}) == post(**{"X-Packwatch-Token": "ü"}) == 403
        for foreign in (
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "same-site"},
        ):
            assert post(**token, **foreign) == 403
        for body in ("", "[]", '{"action": "adopt"}', '{"action": "silence"}', '{"action": "ack", "cel": 1}'):
            assert post(body, **token) == 400
        assert urllib3.request("OPTIONS", f"{service.page_url}/api/v1/packs/car/commands").status == 405
        assert (post('{"action": "resume"}', **token), service.store.events("car")) == (409, [])
        assert post(**token, Origin=service.page_url) == 200


def test_the_shipped_acl_keeps_a_gateway_from_commands_even_if_it_has_the_token(serve, tmp_path, monkeypatch):
    passwords = {"packwatch": "of the service", "car": "of the car"}
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", passwords["packwatch"])
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with (
        Mosquitto(tmp_path / "mosquitto", logins(tmp_path, passwords), anonymous=False) as broker,
        serve(broker=broker.url, broker_username="packwatch") as service,
        Peer(broker.url, login=("car", passwords["car"])) as gateway,
        Peer(broker.url, "packwatch/car/answer", login=("packwatch", passwords["packwatch"])) as operator,
    ):
        gateway.send("packwatch/car/samples", SAMPLES)
        gateway.send("packwatch/car/command", signed("car", "forget", time.time()))
        operator.send("packwatch/car/command", signed("car", "ack", time.time()))
        (answer,) = wait_for(lambda: operator.on("packwatch/car/answer"), "the answer")
        assert (answer["ok"], [event.kind for event in service.store.events("car")]) == (
            True,
            ["acknowledged"],
        )
        assert not (service.config.state_dir / "token").exists()


def test_the_commands_say_what_is_wrong(watching, monkeypatch, tmp_path):
    monkeypatch.setenv("PACKWATCH_HTTP_PASSWORD", "sésame")
    with watching() as service:
        for words, said in {
            "alert ack van": "No pack is named van",
            "alert list van": "No pack is named van",
            "alert ack car --cell 1": "car has no such open alert. It has: over temperature of cell 2.",
            "alert silence car --for soon": "such as 30m, 12h, 7d",
            "alert silence car --for 99w": "a year at most",
            f"alert ack car --note {'x' * 501}": "--note: String should have at most 500",
            "pack rename car a/b": "letters, digits",
        }.items():
            done = run(service, *words.split())
            assert (done.exit_code > 0, said in done.output) == (True, True), done.output
        monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
        assert f"not the service's token. Set {TOKEN_VARIABLE}" in run(service, "alert", "ack", "car").output
        monkeypatch.delenv("PACKWATCH_HTTP_PASSWORD")
        assert "Set PACKWATCH_HTTP_PASSWORD" in run(service, "pack", "list").output
    assert (
        "Is the service running?"
        in CliRunner().invoke(cli, ["pack", "list", f"--http-port={free_port()}"]).output
    )
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    with pytest.raises(ConfigError, match="at least 16 characters"):
        Config().service_token(tmp_path)


def test_home_assistant_with_the_embedded_broker_draws_a_warning(serve, caplog):
    with serve(ready=False, home_assistant=True):
        assert "dropping MQTT 3.1.1" in caplog.text
