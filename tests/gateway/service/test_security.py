"""Logins, TLS and the shipped ACL, against brokers that the tests start."""

import logging
import ssl
import subprocess
from pathlib import Path

import pytest
import trustme

from gateway.config.model import Config
from gateway.errors import ConfigError, ServiceError
from gateway.mqtt.client import Connection
from gateway.mqtt.sender import Sender
from tests.servers import Mosquitto, program, wait_for
from tests.service import Peer, metrics, rows_of, simulated, wait_for_samples

SHIPPED = Path(__file__).parents[3] / "deploy/mosquitto"
SECRET = 'hunter2 "$x" \\ ü #{'


@pytest.fixture
def shipped_broker(tmp_path):
    """deploy/mosquitto, with only its paths and its listener changed."""
    passwords = tmp_path / "passwords"
    passwords.write_text(
        "".join(f"{user}:{user}-secret\n" for user in ("packwatch", "car", "depot", "viewer"))
    )
    subprocess.run([program("mosquitto_passwd", "mosquitto"), "-U", passwords], check=True)
    lines = (SHIPPED / "mosquitto.conf").read_text().splitlines()
    settings = "\n".join(line for line in lines if not line.startswith(("listener", "persistence_location")))
    settings = settings.replace("/mosquitto/secrets", str(tmp_path)).replace(
        "/mosquitto/config", str(SHIPPED)
    )
    with Mosquitto(tmp_path / "mosquitto", settings, anonymous=False) as broker:
        yield broker


def test_a_gateway_can_write_only_its_own_packs(serve, shipped_broker, monkeypatch):
    url, sample = shipped_broker.url, rows_of(simulated(1))[0]
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", "packwatch-secret")
    with serve(broker=url, broker_username="packwatch") as service:
        with Peer(url, "packwatch/#", login=("viewer", "viewer-secret")) as viewer:
            viewer.send("packwatch/bus-8/samples", sample)
            with Peer(url, "packwatch/#", login=("car", "car-secret")) as car:
                for topic in ("bus-8/samples", "bus-8/cells/1/samples", "car/state", "car/samples"):
                    car.send(f"packwatch/{topic}", sample)
                with Peer(url, login=("depot", "depot-secret")) as depot:
                    for pack in ("van", "bus-7"):
                        depot.send(f"packwatch/{pack}/samples", sample)
                wait_for(lambda: viewer.on("packwatch/bus-7/state"), "the last pack's state")
        assert service.store.latest().keys() == {"car", "bus-7"}
        assert metrics(service.page_url)["messages_total"] == 2
        assert {topic.split("/")[1] for topic, _ in car.heard} == {"car"}
        assert sample not in viewer.on("packwatch/car/state") + viewer.on("packwatch/car/samples")

        monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", "car-secret")
        with Connection(Config(broker=url, broker_username="car")) as connection:
            sender = Sender(connection, "car")
            sender.send(simulated(5)[1:])
            assert sender.finish()["used"] == 4


def test_a_wrong_password_is_named_but_never_shown(serve, shipped_broker, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("PACKWATCH_BROKER_PASSWORD", SECRET)
    with serve(ready=False, broker=shipped_broker.url, broker_username="packwatch") as service:
        wait_for(lambda: "refused the connection" in "".join(service.problems()), "the refusal")
        assert "hunter2" not in caplog.text + "".join(service.problems()) + repr(service.config)


def test_the_embedded_broker_needs_a_login_to_face_the_network(serve):
    with pytest.raises(ConfigError, match="needs a login"), serve(embedded_host="0.0.0.0"):
        pass


def test_the_embedded_broker_demands_its_login_and_keeps_it_off_the_disk(serve, tmp_path):
    (tmp_path / "secret").write_text(SECRET, "utf-8")
    with serve(broker_username="shed", broker_password_file=tmp_path / "secret") as service:
        for user in (None, "shed"):
            with pytest.raises(ServiceError, match="refused the connection"):
                Connection(Config(broker=service.broker_url, broker_username=user)).connect()
        with Peer(service.broker_url, login=("shed", SECRET)) as peer:
            peer.send("packwatch/car/samples", rows_of(simulated(1)))
        wait_for_samples(service.page_url, 1)
    files = [path for path in (tmp_path / "state").rglob("*") if path.is_file()]
    assert not any(b"hunter2" in path.read_bytes() for path in files)


def test_tls_verifies_the_broker_and_presents_a_client_certificate(serve, tmp_path):
    authority = trustme.CA()
    ca, server, client = (tmp_path / f"{name}.pem" for name in ("ca", "server", "client"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    authority.issue_cert("gateway").private_key_and_cert_chain_pem.write_to_path(client)
    settings = f"cafile {ca}\ncertfile {server}\nkeyfile {server}\nrequire_certificate true"
    with Mosquitto(tmp_path / "mosquitto", settings) as broker:
        keys = {
            "broker": f"mqtts://127.0.0.1:{broker.port}",
            "broker_ca_file": ca,
            "broker_cert_file": client,
        }
        for changes, words in [
            ({"broker_ca_file": None}, "is not trusted"),
            ({"broker": f"mqtts://localhost:{broker.port}"}, "is not trusted: Hostname mismatch"),
            ({"broker_cert_file": None}, "certificate|Cannot reach"),
            ({"broker": broker.url, "broker_ca_file": None, "broker_cert_file": None}, "expect TLS"),
        ]:
            with pytest.raises(ServiceError, match=words):
                Connection(Config(**keys | changes)).connect()
        context = ssl.create_default_context(cafile=ca)
        context.load_cert_chain(client)
        with serve(**keys) as service, Peer(broker.url, tls=context) as peer:
            peer.send("packwatch/car/samples", rows_of(simulated(1)))
            wait_for_samples(service.page_url, 1)
