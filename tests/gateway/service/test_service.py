"""What goes in and out over MQTT, with bad messages, bad clocks and a broker that comes and goes."""

import json
import logging
import sqlite3
from contextlib import closing

import pytest

from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.mqtt.embedded import nats_server
from gateway.pack.live import LivePack
from tests.servers import Mosquitto, Server, free_port, wait_for
from tests.service import Peer, metrics, rows_of, simulated, wait_for_samples

SAMPLES = "packwatch/car/samples"


def overheating(rows, cells=6):
    return [row | {"temperatures_c": [25.0, 80.0] + [25.0] * (cells - 2)} for row in rows]


def wait_for_report(service, row):
    wait_for(lambda: row["time"] in [report.time_s for report in service.store.latest().values()], "a report")


def test_state_alerts_and_status_are_retained_for_a_latecomer(serve):
    rows, told = overheating(rows_of(simulated(20))), []
    with serve(
        on_alert=lambda *alert: told.append(alert), offline_after_s=0.5, home_assistant=True
    ) as service:
        with Peer(service.broker_url, "packwatch/car/#") as early:
            early.send(SAMPLES, rows)
            wait_for(lambda: "offline" in early.on("packwatch/car/status"), "the pack to go offline")
            (alert,) = wait_for(lambda: early.on("packwatch/car/alerts"), "the alert")
            (estimates,) = wait_for(lambda: early.on("packwatch/car/estimates"), "the estimates")
        with Peer(service.broker_url, "packwatch/car/#", "homeassistant/#") as late:
            (state,) = wait_for(lambda: late.on("packwatch/car/state"), "the state")
            (opened,) = wait_for(lambda: late.on("packwatch/car/alerts/open"), "the open alerts")
            assert wait_for(lambda: late.on("packwatch/car/status"), "the status") == ["offline"]
            wait_for(lambda: late.on("homeassistant/sensor/packwatch_car/soc/config"), "the discovery")
    assert early.on("packwatch/car/status") == ["online", "offline"]
    assert (alert["kind"], alert["cell"], alert["severity"]) == ("over_temperature", 2, "critical")
    assert opened["alerts"] == [alert]
    assert [(pack, one.message) for pack, one in told] == [("car", alert["message"])]
    assert (state["time"], state["state"]["series"]) == (rows[-1]["time"], 6)
    assert estimates["cells"]["voltage_v"] == rows[-1]["voltages_v"]


def test_bad_messages_are_counted_by_reason_and_stop_nothing(serve, mosquitto, caplog):
    rows = rows_of(simulated(3))
    bad = {
        "not_json": (SAMPLES, b"{nope"),
        "invalid": (SAMPLES, {"current_a": 1}),
        "too_large": (SAMPLES, b" " * 20_000),
        "too_many_cells": (SAMPLES, rows[1] | {"voltages_v": [3.7] * 513}),
        "cell_count": (SAMPLES, rows[1] | {"voltages_v": [3.7] * 5}),
        "no_such_cell": ("packwatch/car/cells/0/samples", {"voltage_v": 3.7}),
        "bad_pack_id": ("packwatch/=cmd|<b>,x=1 ../samples", rows[1]),
        "too_many_packs": ("packwatch/third/samples", rows[1]),
    }
    with (
        serve(broker=mosquitto.url, max_message_mb=0.01, max_packs=2) as service,
        Peer(mosquitto.url) as peer,
    ):
        peer.send("packwatch/junk/samples", b"[]")  # takes no place among the packs
        peer.send(SAMPLES, rows[0])
        peer.send("packwatch/van/samples", rows[0])
        for topic, content in bad.values():
            peer.send(topic, content)
        peer.send(SAMPLES, rows[1:])
        figures = wait_for_samples(service.page_url, 4)
        assert service.problems() == []
    rejects = {name.partition(":")[2]: n for name, n in figures.items() if name.startswith("rejects_total")}
    assert rejects == dict.fromkeys(bad, 1)
    assert service.store.latest().keys() == {"car", "van"}
    assert "car: refused input: voltages_v is missing." in caplog.text


def test_absurd_readings_never_put_nan_or_infinity_on_the_wire(serve, mosquitto, shared_influxdb):
    rows = rows_of(simulated(60))
    for row, value in zip(rows[::4], [1e308, -1e308, float("inf"), float("nan"), 5e-324] * 3, strict=True):
        row |= {"current_a": value, "voltages_v": [value] * 6, "temperatures_c": [value], "bms_soc": value}
    keys = {"influx_url": shared_influxdb.url, "influx_database": "absurd", "broker": mosquitto.url}
    with serve(**keys) as service, Peer(mosquitto.url, "packwatch/car/estimates") as peer:
        for row in rows:
            peer.send(SAMPLES, row)
            wait_for(
                lambda row=row: row["time"] in [e["time"] for e in peer.on("packwatch/car/estimates")], "it"
            )
        wait_for(lambda: metrics(service.page_url)["outbox_depth:influx"] == 0, "the outbox")
        assert metrics(service.page_url)["rejected_lines_total:influx"] == 0
    assert not any(b"NaN" in payload or b"Infinity" in payload for _, payload in peer.heard)
    assert 0.7 < peer.on("packwatch/car/estimates")[-1]["state"]["soc"] < 0.9


def test_a_failure_inside_one_pack_spares_the_others(serve, mosquitto, monkeypatch):
    advance = LivePack.advance
    monkeypatch.setattr(
        LivePack, "advance", lambda pack, *args: 1 / 0 if pack.name == "car" else advance(pack, *args)
    )
    with serve(broker=mosquitto.url) as service, Peer(mosquitto.url) as peer:
        for pack in ("car", "van"):
            peer.send(f"packwatch/{pack}/samples", rows_of(simulated(3)))
        wait_for(lambda: "van" in service.store.latest(), "the other pack")
        assert metrics(service.page_url)["rejects_total:internal_error"] >= 1


def test_each_kind_of_bad_time_has_its_counted_outcome(serve, mosquitto):
    rows = rows_of(simulated(60))
    from_1970 = [row | {"time": 10.0 * n} for n, row in enumerate(rows[:5])]
    set_back = [row | {"time": row["time"] - 7200} for row in rows[30:]]
    stray, late = rows[12] | {"time": 4e9}, rows[10] | {"time": rows[10]["time"] + 1}
    sent = [*from_1970, *rows[5:20], rows[19], stray, *rows[20:25], late, *rows[25:30], *set_back]
    with serve(broker=mosquitto.url) as service, Peer(mosquitto.url) as peer:
        for row in sent:
            peer.send(SAMPLES, row)
        wait_for(lambda: metrics(service.page_url)["messages_total"] == len(sent), "all messages")
        figures = metrics(service.page_url)
    outcomes = {name: figures[f"samples_total:{name}"] for name in ("used", "duplicate", "late", "future")}
    # After five rows from 1970, the fifth of today is believed. The four before it and the stray are dropped.
    assert outcomes == {"used": 47, "duplicate": 1, "late": 10, "future": 5}
    assert figures["clock_steps_total"] == 2
    assert service.store.latest()["car"].time_s == set_back[-1]["time"]


def test_a_sample_without_a_time_is_dated_on_arrival_unless_it_is_retained(serve, mosquitto):
    sample = {"current_a": 0, "voltages_v": [3.7, 3.7]}
    with Peer(mosquitto.url) as peer:
        peer.send("packwatch/old/samples", sample, retain=True)
        with serve(broker=mosquitto.url) as service:
            peer.send(SAMPLES, sample), peer.send(SAMPLES, sample)
            figures = wait_for_samples(service.page_url, 2)
    assert (figures["rejects_total:no_time"], figures["packs"]) == (1, 1)
    assert 0 <= figures["lag_seconds:car"] < 60


def test_it_waits_for_a_broker_and_resubscribes_after_its_restart(serve, tmp_path, caplog):
    broker, rows = Mosquitto(tmp_path / "mosquitto"), rows_of(simulated(2))
    with serve(ready=False, broker=broker.url) as service:
        wait_for(lambda: "Cannot reach the broker" in "".join(service.problems()), "the problem")
        for count, row in enumerate(rows, start=1):
            with broker:
                service.wait_ready()
                with Peer(broker.url, "packwatch/car/state") as peer:
                    if count > 1:  # the broker has forgotten it, and the service says it again
                        wait_for(lambda: peer.on("packwatch/car/state"), "the state")
                    peer.send(SAMPLES, row)
                    wait_for_report(service, row)
            wait_for(lambda: not service.connected, "the loss to be noticed")
    assert "Lost the connection" in caplog.text


def test_estimation_goes_on_without_influxdb_and_the_outbox_drains_later(serve, mosquitto, influxdb):
    influxdb.stop()
    rows = rows_of(simulated(50))
    with serve(broker=mosquitto.url, influx_url=influxdb.url) as service, Peer(mosquitto.url) as peer:
        peer.send(SAMPLES, rows)
        wait_for(lambda: metrics(service.page_url)["outbox_depth:influx"] == 50, "the outbox to fill")
        assert "InfluxDB" in wait_for(service.problems, "the problem")[0]
    influxdb.start()
    with serve(broker=mosquitto.url, influx_url=influxdb.url) as service:
        wait_for(lambda: metrics(service.page_url)["outbox_depth:influx"] == 0, "the outbox to drain")
    stored = influxdb.query("packwatch", "SELECT soc FROM pack")
    assert [point["time"] / 1e9 for point in stored] == [row["time"] for row in rows]


@pytest.mark.parametrize(
    ("changed", "cells", "words", "alert_stays"),
    [
        ({}, 6, None, True),
        ({"capacity_ah": 45}, 6, "The cell model has changed", True),
        ({}, 5, "now has 5", False),
    ],
)
def test_a_change_resets_only_what_it_must(serve, mosquitto, caplog, changed, cells, words, alert_stays):
    caplog.set_level(logging.WARNING)
    before, after = overheating(rows_of(simulated(20))), rows_of(simulated(32, cells))[20:]
    with serve(broker=mosquitto.url) as service, Peer(mosquitto.url) as peer:
        peer.send(SAMPLES, before)
        wait_for_samples(service.page_url, 20)
    with serve(broker=mosquitto.url, **changed) as service, Peer(mosquitto.url) as peer:
        ((_, alert),) = service.store.alerts()
        peer.send(SAMPLES, overheating(after, cells) if alert_stays else after)
        wait_for_report(service, after[-1])
        ((_, later),) = service.store.alerts()
    assert (later.raised_s, later.cleared_s is None) == (alert.raised_s, alert_stays)
    assert words in caplog.text if words else not caplog.text


def test_a_damaged_state_file_is_kept_and_monitoring_goes_on(serve, mosquitto, tmp_path, caplog):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/state.db").write_bytes(b"not a database" * 1000)
    with serve(broker=mosquitto.url) as service, Peer(mosquitto.url) as peer:
        peer.send(SAMPLES, json.dumps(rows_of(simulated(1))).encode())
        wait_for(service.store.latest, "a report")
    assert "damaged" in caplog.text
    assert len(list((tmp_path / "state").glob("damaged-*.db"))) == 1


def test_while_the_disk_fails_messages_are_acknowledged_and_the_packs_still_watched(
    serve, mosquitto, monkeypatch
):
    def full(db):
        with closing(sqlite3.connect("")) as small:
            small.executescript("PRAGMA max_page_count = 1; CREATE TABLE too_much (x)")

    rows = rows_of(simulated(80))
    monkeypatch.setattr("gateway.store.store.RETRY_S", 0)
    with serve(broker=mosquitto.url) as service, Peer(mosquitto.url, "packwatch/car/alerts") as peer:
        with monkeypatch.context() as disk:
            disk.setattr("gateway.store.file.transaction", full)
            for row in rows[:60] + overheating(
                rows[60:]
            ):  # this broker sends 20 ahead of the acknowledgements
                peer.send(SAMPLES, row)
            wait_for(lambda: peer.on("packwatch/car/alerts"), "the alert")
            assert "disk is full" in service.problems()[0]
        wait_for_samples(service.page_url, len(rows))
        wait_for(lambda: not service.problems(), "the disk to be tried again")
    with serve(broker=mosquitto.url) as service:
        assert len(service.store.history("car")) == len(rows)


def test_waiting_out_the_ack_wait_of_an_outside_nats_server_keeps_the_order(serve, tmp_path):
    port, config, rows = free_port(), tmp_path / "nats.conf", rows_of(simulated(10))
    config.write_text(
        f'server_name: outside\nlisten: "127.0.0.1:-1"\njetstream {{ store_dir: "{tmp_path}" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{port}", ack_wait: 1s }}\n'
    )
    url = f"mqtt://127.0.0.1:{port}"
    with Server([nats_server(), "-c", config], port, tmp_path), Peer(url) as peer:
        with Connection(Config(broker=url), ["packwatch/+/samples"], "crashed") as crashed:
            for row in rows[:5]:
                peer.send(SAMPLES, row)
            wait_for(lambda: crashed.waiting >= 5, "the messages that are never acknowledged")
        for row in rows[5:]:
            peer.send(SAMPLES, row)
        with serve(broker=url, client_id="crashed", broker_ack_wait_s=3) as service:
            assert wait_for_samples(service.page_url, 10)["samples_total:late"] == 0
