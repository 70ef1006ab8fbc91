import pytest

from gateway.config.model import Config
from gateway.roles.services import run_service
from tests.bridges import CELLS_V, ROUNDS, round_of
from tests.servers import wait_for
from tests.service import Peer, metrics

KEEP_ALIVE = "R/0123456789ab/keepalive"


@pytest.mark.parametrize("broker", ["mosquitto", "embedded"])
def test_each_bridge_reaches_the_services_estimates(broker, request, tmp_path):
    packs = {f"p{n}": {"bridge": bridge, "cell": "lfp", "layout": "4s"} for n, bridge in enumerate(ROUNDS)}
    url = request.getfixturevalue("mosquitto").url if broker == "mosquitto" else None
    ports = {"http_port": 0, "embedded_port": 0}
    config = Config(
        packs=packs, broker=url, state_dir=tmp_path, store_interval_s=0, commit_interval_s=0.2, **ports
    )
    with (
        run_service(config) as service,
        Peer(service.broker_url, "packwatch/+/estimates", KEEP_ALIVE) as peer,
    ):
        service.wait_ready()
        wait_for(lambda: peer.on(KEEP_ALIVE), "the keep-alive that Venus waits for")

        def is_whole(report):
            return report["cells"]["voltage_v"] == CELLS_V and report["state"]["bms_soc"] is not None

        def report_of(pack):
            return next(filter(is_whole, peer.on(f"packwatch/{pack}/estimates")), None)

        for bridge in ROUNDS:
            for topic, payload in round_of(bridge):
                peer.send(topic, payload)
        for pack in packs:
            report = wait_for(lambda pack=pack: report_of(pack), packs[pack]["bridge"], 60)
            assert (report["state"]["current_a"], report["state"]["bms_soc"]) == (-4.2, 0.61)
            assert report["cells"]["temperature_c"] == [21] * 4


def test_what_the_broker_retained_from_before_is_passed_over(mosquitto, tmp_path):
    bridge = "esphome-jk-bms:jk-bms"
    config = Config(
        pack="rack",
        bridge=bridge,
        layout="4s",
        broker=mosquitto.url,
        state_dir=tmp_path,
        http_port=0,
        commit_interval_s=0.2,
    )
    with Peer(mosquitto.url, "packwatch/rack/estimates") as peer:
        for topic, _ in round_of(bridge):
            peer.send(topic, b"3.999", retain=True)
        with run_service(config) as service:
            service.wait_ready()
            wait_for(lambda: metrics(service.page_url)["source_rejects_total:rack"], "the retained messages")
            for topic, payload in round_of(bridge):
                peer.send(topic, payload, retain=True)
            first = wait_for(lambda: peer.on("packwatch/rack/estimates"), "an estimate")[0]
    assert set(first["cells"]["voltage_v"]) - {None} <= set(CELLS_V)
    assert first["state"]["current_a"] == -4.2
