"""A pack's life, through a real broker, InfluxDB, Apprise and Chromium, with two `kill -9` on the way."""

import csv
import json
import os

import pytest
from playwright.sync_api import expect

from cell_agent.library import load_cell
from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.mqtt.sender import Sender
from pack_manager.simulation import Fault
from tests.forked import packwatch
from tests.operating import phone
from tests.results import START_S
from tests.servers import wait_for
from tests.service import Peer, Running, rows_of, simulated

DAY_S, STEP_S, INTERVAL_S = 86_400, 30.0, 600
WEAK, NOTE = 5, "A <b>new</b> cell is on order"


def test_a_weak_cell_is_found_acknowledged_replaced_exported_and_retired(
    tmp_path, mosquitto, influxdb, visit
):
    rows = round(DAY_S / STEP_S)
    worn = simulated(2 * rows, 8, [Fault("low_capacity", WEAK, 0.15)], START_S, step_s=STEP_S)
    mended = simulated(3 * rows, 8, [], START_S + 3 * DAY_S, step_s=STEP_S)

    def send(samples):
        with Connection(Config(broker=mosquitto.url)) as link:
            sender = Sender(link, "shed")
            sender.send(samples)
            sender.finish()

    def command(*words):
        done = packwatch(*words, "--url", service.page_url, "--state-dir", service.state_dir)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def confirm(button, token=None):
        page.locator(".handling").get_by_role("button", name=button).click()
        dialog = page.get_by_role("dialog")
        dialog.get_by_label("Note").fill(NOTE)
        if token:
            dialog.get_by_label("Token").fill(token)
        dialog.get_by_role("button", name=button).click()
        expect(dialog).to_have_count(0)

    def is_drained():
        return not any(depth for name, depth in service.metrics().items() if name.startswith("outbox_depth"))

    flags = "--broker", mosquitto.url, "--influx-url", influxdb.url, "--home-assistant", "--capacity-ah", 50
    flags += "--store-interval-s", INTERVAL_S, "--notify-interval-s", 0
    with (
        phone() as hook,
        Running(tmp_path, *flags, env=os.environ | {"PACKWATCH_NOTIFY_URLS": hook.url}) as service,
        Peer(mosquitto.url, "packwatch/shed/alerts", "packwatch/shed/events") as peer,
    ):
        send(worn[: rows + 600])
        wait_for(lambda: hook.messages and is_drained(), "the notification")
        service.stop(kill=True)
        peer.send("packwatch/shed/samples", rows_of(worn[rows + 500 : rows + 700]))
        service.start()

        page = visit(service.page_url)
        expect(page.locator(".verdict h2")).to_contain_text(f"Fault: cell {WEAK}")
        confirm("Acknowledge", (service.state_dir / "token").read_text().strip())
        service.stop(kill=True)
        service.start()
        send(worn[rows + 700 :])
        (alert,) = json.loads(command("alert", "list", "--json"))["alerts"]
        assert (alert["kind"], alert["cell"], alert["mark"]["note"]) == ("low_capacity", WEAK, NOTE)

        confirm("Record as replaced")
        expect(page.locator(".past")).to_contain_text("then repaired")
        send(mended)
        (pack,) = json.loads(command("pack", "list", "--json"))["packs"]
        assert (pack["verdict"], pack["state"]["open_alerts"]) == ("healthy", 0), pack["verdict_reason"]
        expect(page.locator(".verdict h2")).to_contain_text("Healthy")

        with page.expect_download() as download:
            page.get_by_role("link", name="Daily record").click()
        days = list(csv.DictReader(download.value.path().read_text().splitlines()))
        share = [
            float(d["capacity_ah"]) / float(d["median_capacity_ah"])
            for d in days[WEAK - 1 :: 8]
            if d["capacity_ah"]
        ]
        assert (min(share), share[-1]) == pytest.approx((0.85, 1), abs=0.03)
        command("pack", "export", "shed", "-o", tmp_path / "cell.json")
        assert load_cell(tmp_path / "cell.json").capacity_ah == pytest.approx(
            load_cell("nmc").capacity_ah, rel=0.05
        )
        exported = list(csv.DictReader(command("pack", "export", "shed").splitlines()))
        assert service.metrics()["samples_total:used"] == len(worn) + len(mended)

        command("pack", "forget", "shed")
        expect(page.locator(".notice")).to_contain_text("No pack named 'shed'")
        wait_for(lambda: is_drained() and len(peer.on("packwatch/shed/events")) == 3, "the last news")
        assert service.stop() == 0

    assert hook.titles() == [f"shed: low capacity of cell {WEAK}, warning"]
    assert [one["mark"] and one["mark"]["kind"] for one in peer.on("packwatch/shed/alerts")] == [
        None,
        "repaired",
    ]
    events = [event["kind"] for event in peer.on("packwatch/shed/events")]
    assert events == [point["kind"] for point in influxdb.query("packwatch", 'SELECT * FROM "event"')]
    assert events == ["acknowledged", "replaced", "retired"]
    stored_s = [point["time"] / 1e9 for point in influxdb.query("packwatch", 'SELECT "version" FROM "pack"')]
    assert len(exported) == len({row["time"] for row in exported}) == len(stored_s)
    assert {s // INTERVAL_S for s in stored_s} == {s // INTERVAL_S for s in [*worn.time_s, *mended.time_s]}
    with Peer(mosquitto.url, "#") as newcomer:
        newcomer.send("the/end", b"x")
        wait_for(lambda: newcomer.on("the/end"), "all that is retained")
    assert [topic for topic, _ in newcomer.heard if "shed" in topic] == []
    assert "Traceback" not in service.log
