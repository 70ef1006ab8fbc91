"""A gateway and its hub, with a real Mosquitto between them and a real InfluxDB behind."""

import re
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import trustme

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.mqtt.client import Connection
from gateway.mqtt.sender import Sender
from gateway.roles.services import manager_service
from gateway.sinks import outbox_sender
from gateway.sinks import uplink as module
from gateway.sinks.destination import PacksRefusedError, UnavailableError
from gateway.sinks.influx import InfluxWriter
from gateway.sinks.outbox_sender import OutboxSender
from gateway.sinks.uplink import Uplink
from gateway.store.batch import Batch
from gateway.store.store import Store
from gateway.tools.setup.checks import check_hub
from gateway.wire.forwarded import forwarded_lines
from tests.results import START_S, alert, report
from tests.roles import faulty_pack, logins, unlike
from tests.servers import Mosquitto, wait_for
from tests.service import Peer, Running


def hub_on(url, folder, **keys):
    return manager_service(Config(broker=url, state_dir=folder / "hub", http_port=0, **keys))


@pytest.fixture
def uplink():
    made = []

    def make(url, **keys):
        made.append(Uplink(Config(forward_to=url, **keys)))
        return made[-1]

    yield make
    for one in made:
        one.close()


def test_the_hub_stores_all_that_the_gateway_did_though_each_part_is_killed(tmp_path, mosquitto, influxdb):
    samples = faulty_pack(2000)
    flags = "--layout", "41s2p", "--store-interval-s", 300, "--forward-interval-s", 0
    gateway = Running(tmp_path / "gateway", *flags, "--forward-to", mosquitto.url)
    flags = "--broker", mosquitto.url, "--influx-url", influxdb.url
    hub = Running(tmp_path / "hub", *flags, command="manager")

    def send(rows):
        with Connection(Config(broker=gateway.broker_url)) as link:
            sender = Sender(link, "car")
            sender.send(samples[rows])
            sender.finish()

    def waiting():
        return gateway.metrics()["outbox_depth:centre"]

    with hub, gateway:
        assert f"forwarding to {mosquitto.url}" in gateway.out
        send(slice(0, 600))
        wait_for(lambda: waiting() == 0, "the hub")
        hub.stop(kill=True)
        send(slice(600, 1200))
        mosquitto.stop(kill=True)
        wait_for(lambda: "Results wait in the outbox" in gateway.log, "the gateway to notice")
        assert waiting() >= 60
        gateway.stop(kill=True)
        mosquitto.start()
        hub.start()
        gateway.start()
        send(slice(1200, 2000))
        wait_for(lambda: waiting() == 0 == hub.metrics()["outbox_depth:influx"], "InfluxDB")
        used = hub.metrics()["samples_total:used"]
        shown = [process.get("/api/v1/packs/car")["alerts"] for process in (gateway, hub)]
        assert shown[0] == shown[1]
        assert [gateway.stop(), hub.stop()] == [0, 0]

    with Store(Config(state_dir=gateway.state_dir)) as store:
        direct = InfluxWriter(Config(influx_url=influxdb.url, influx_database="direct"))
        outbox = store.outbox("direct")
        while results := outbox.peek():
            direct.send(results)
            outbox.acknowledge()
        direct.close()
    for measurement, least in (("cell", 200 * 41), ("pack", 200), ("alert", 2)):
        query = f"SELECT * FROM {measurement} GROUP BY *"
        got, wanted = influxdb.query("packwatch", query), influxdb.query("direct", query)
        assert len(got) == len(wanted) >= least
        assert unlike(got, wanted) == []
    # The hub used each report once: the first of every store interval, and one at each change of an alert.
    _, firsts = np.unique(samples.time_s // 300, return_index=True)
    at_alerts = {row["time"] / 10**9 for row in influxdb.query("direct", "SELECT * FROM alert")}
    assert used == len({*samples.time_s[firsts], *at_alerts})


def test_nothing_is_sent_or_let_go_while_no_hub_answers(mosquitto, uplink, monkeypatch):
    monkeypatch.setattr(module, "ANSWER_S", 0.5)
    with Peer(mosquitto.url, "packwatch/#") as peer:
        with pytest.raises(UnavailableError, match=r"No hub answers .* Start `packwatch manager`"):
            uplink(mosquitto.url).send([("car", report())])
        wait_for(lambda: peer.heard, "the question")
        assert {topic for topic, _ in peer.heard} == {"packwatch/car/progress/request"}


def test_the_gateway_learns_why_the_hub_refuses(tmp_path, mosquitto, uplink):
    with hub_on(mosquitto.url, tmp_path, max_packs=0) as hub:
        hub.wait_ready()
        with pytest.raises(UnavailableError, match=r"refuses the results of car: .*--max-packs is 0"):
            uplink(mosquitto.url).send([("car", report())])


@pytest.mark.parametrize("refused_by", ["max_cells", "acl"])
def test_a_refused_pack_waits_and_holds_up_no_other(tmp_path, uplink, monkeypatch, refused_by):
    monkeypatch.setattr(module, "ANSWER_S", 2.0)
    monkeypatch.setattr(outbox_sender, "PACK_RETRY_S", 0.2)
    passwords = {"packwatch": "of the hub", "car": "of the car"}
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", passwords["packwatch"])

    @contextmanager
    def forwarding(user, **limits):
        monkeypatch.setenv("PACKWATCH_FORWARD_PASSWORD", passwords[user])
        with (
            hub_on(broker.url, tmp_path, broker_username="packwatch", **limits) as hub,
            Store(Config(state_dir=tmp_path / "gateway")) as store,
        ):
            hub.wait_ready()
            link = uplink(broker.url, forward_username=user, forward_interval_s=0)
            sender = OutboxSender(store.outbox("hub"), link)
            sender.start()
            yield hub, store, sender
            sender.stop()

    def commit(steps):
        batch = Batch()
        for step in steps:
            batch.results("van", [report(START_S + 10 * step, 96)], [])
            batch.results("car", [report(START_S + 10 * step, 16)], [])
        store.commit(batch)

    def steps_of(pack):
        return [(found.time_s - START_S) / 10 for found in hub.store.history(pack)]

    user, limits = ("car", {}) if refused_by == "acl" else ("packwatch", {"max_cells": 20})
    with Mosquitto(tmp_path / "mosquitto", logins(tmp_path, passwords), anonymous=False) as broker:
        with forwarding(user, **limits) as (hub, store, sender):
            for steps in (range(100), range(100, 110)):
                commit(steps)
                wait_for(lambda last=steps.stop: sender.outbox.depth == last, "all but the van's")
            assert (steps_of("car"), steps_of("van")) == (list(range(110)), [])
            assert "van" in sender.delivery.problem
        with forwarding("packwatch") as (hub, store, sender):
            commit(range(110, 120))
            wait_for(lambda: sender.outbox.depth == 0, "the van's too")
            assert steps_of("car") == steps_of("van") == list(range(120))
            assert (sender.delivery.problem, sender.delivery.delivered, sender.outbox.behind) == (
                None,
                130,
                [],
            )


def test_reports_are_gathered_until_an_alert_or_the_end(tmp_path, mosquitto, uplink):
    def commit(pack, reports=(), alerts=()):
        batch = Batch()
        batch.results(pack, reports, alerts)
        store.commit(batch)

    def sizes(pack):
        return [len(forwarded_lines(body)) for topic, body in peer.heard if f"/{pack}/" in topic]

    with (
        hub_on(mosquitto.url, tmp_path) as hub,
        Store(Config(state_dir=tmp_path / "gateway")) as store,
        Peer(mosquitto.url, "packwatch/+/forwarded") as peer,
    ):
        hub.wait_ready()
        sender = OutboxSender(store.outbox("hub"), uplink(mosquitto.url, forward_interval_s=3600))
        sender.start()
        commit("car", [report()])
        wait_for(lambda: sender.outbox.depth == 0, "the first report")
        for step in (1, 2):
            commit("car", [report(START_S + 10 * step)])
            wait_for(lambda: sender._gathered == sender.outbox.depth, "the sender to look")
        commit("van", alerts=[alert()])
        wait_for(lambda: sender.outbox.depth == 0, "the alert")
        commit("car", [report(START_S + 30)])
        sender.stop()
        wait_for(lambda: len(peer.heard) == 4, "all messages")
        assert (sizes("car"), sizes("van")) == ([1, 2, 1], [1])
        assert hub.store.alerts() == [("van", alert())]


def test_a_gateway_logs_in_over_tls_and_may_forward_only_its_own_pack(tmp_path, uplink, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "server.pem"
    )
    settings = logins(tmp_path, {"packwatch": "of the hub", "car": "of the car"})
    settings += f"certfile {pem}\nkeyfile {pem}"
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", "of the hub")
    with Mosquitto(tmp_path / "mosquitto", settings, anonymous=False) as broker:
        url = broker.url.replace("mqtt:", "mqtts:")
        with hub_on(url, tmp_path, broker_username="packwatch", broker_ca_file=ca_file) as hub:
            hub.wait_ready()
            with pytest.raises(UnavailableError, match=r"not trusted.*--forward-ca-file"):
                uplink(url).send([("car", report())])
            # The password of the gateway's own broker is never offered to the hub's.
            with pytest.raises(UnavailableError, match="--forward-username and PACKWATCH_FORWARD_PASSWORD"):
                uplink(url, forward_username="packwatch", forward_ca_file=ca_file).send([("car", report())])
            monkeypatch.setenv("PACKWATCH_FORWARD_PASSWORD", "of the car")
            link = uplink(url, forward_username="car", forward_ca_file=ca_file)
            link.send([("car", report())])
            monkeypatch.setattr(module, "ANSWER_S", 0.5)
            with pytest.raises(UnavailableError, match="ACL allows packwatch/van/"):
                link.send([("van", report())])
            assert list(hub.store.latest()) == ["car"]


def test_a_service_does_not_forward_to_itself(mosquitto):
    with pytest.raises(ConfigError, match="own broker"):
        Uplink(Config(broker=mosquitto.url, forward_to=mosquitto.url))


@contextmanager
def hub_behind_an_acl(folder, monkeypatch):
    """The gateway may forward `car`, only ask about `tram`, and do nothing about `van`."""
    settings = logins(folder, {"packwatch": "of the hub", "car": "of the car"})
    shipped = settings.split()[-1]
    own = "user car\ntopic write packwatch/tram/progress/request\ntopic read packwatch/tram/progress\n"
    (folder / "acl").write_text(Path(shipped).read_text() + own)
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", "of the hub")
    monkeypatch.setenv("PACKWATCH_FORWARD_PASSWORD", "of the car")
    monkeypatch.setattr(module, "ASK_AGAIN_S", 0.3)
    with (
        Mosquitto(
            folder / "mosquitto", settings.replace(shipped, str(folder / "acl")), anonymous=False
        ) as broker,
        hub_on(broker.url, folder, broker_username="packwatch") as hub,
    ):
        hub.wait_ready()
        yield hub


def test_packs_that_an_acl_refuses_in_silence_are_not_waited_for(tmp_path, uplink, monkeypatch):
    monkeypatch.setattr(module, "ANSWER_S", 10_000)  # one such wait, and the test would time out
    with hub_behind_an_acl(tmp_path, monkeypatch) as hub:
        link = uplink(hub.broker_url, forward_username="car")
        link.send([("car", report())])
        for packs in (["van"], ["tram"], ["van", "car", "tram"]):
            with pytest.raises(PacksRefusedError) as refusal:
                link.send([(pack, report(START_S + 10)) for pack in packs])
            assert refusal.value.packs == set(packs) - {"car"}
        assert [len(hub.store.history(pack)) for pack in ("car", "van", "tram")] == [2, 0, 0]


def test_a_pack_that_met_silence_goes_on_once_a_hub_answers(tmp_path, mosquitto, uplink, monkeypatch):
    def is_taken():
        with suppress(PacksRefusedError):
            return link.send([("car", report())]) == []

    link = uplink(mosquitto.url)
    with monkeypatch.context() as impatient:
        impatient.setattr(module, "ANSWER_S", 0.1)
        assert not is_taken()
    with hub_on(mosquitto.url, tmp_path) as hub:
        wait_for(is_taken, "the hub")
        assert list(hub.store.latest()) == ["car"]


def test_check_finds_what_the_hub_would_refuse_and_leaves_nothing_there(tmp_path, monkeypatch):
    def found(*packs):
        config = Config(forward_to=hub.broker_url, forward_username="car", packs={pack: {} for pack in packs})
        ((verdict, _, text),) = check_hub(config)
        return f"{verdict}: {text}"

    with hub_behind_an_acl(tmp_path, monkeypatch) as hub:
        assert found("car").startswith("ok: ")
        assert re.match("failed: .*ACL allows packwatch/van/progress", found("car", "van"))
        assert re.match("failed: .*ACL allows packwatch/tram/forwarded", found("tram"))
        monkeypatch.setenv("PACKWATCH_FORWARD_PASSWORD", "wrong")
        assert re.match("failed: .*--forward-username", found())
        assert hub.store.latest() == {}
