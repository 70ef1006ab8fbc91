"""kill -9 at random moments, held against a ledger of what the broker took and an uninterrupted run."""

import json
import random
import signal
import time
from contextlib import contextmanager

import psutil
import pytest

from pack_manager.simulation import Fault
from tests.forked import Forked
from tests.servers import free_port, wait_for
from tests.service import START_S, Peer, rows_of, simulated, wait_for_samples

KILLS = 20
ROWS = 600
STORE_INTERVAL_S = 30
LAYOUTS = {"whole": "6s", "hot": "6s", "split": "3s"}


def traffic():
    """Three packs in turn: one with a low cell, one that overheats three times, and one on cell topics."""
    whole = rows_of(simulated(ROWS, faults=[Fault("imbalance", 3, -0.15)]))
    hot, split = rows_of(simulated(ROWS, seed=1)), rows_of(simulated(ROWS, cells=3, seed=2))
    messages = []
    for row in range(ROWS):
        if 50 <= row % 200 < 100:
            hot[row]["temperatures_c"][1] = 75.0
        messages += [("packwatch/whole/samples", whole[row]), ("packwatch/hot/samples", hot[row])]
        shared = {key: split[row][key] for key in ("time", "current_a")}
        for cell, voltage_v in enumerate(split[row]["voltages_v"], start=1):
            messages.append((f"packwatch/split/cells/{cell}/samples", shared | {"voltage_v": voltage_v}))
    return messages


class Ledger:
    """A gateway that sends again whatever the broker has not acknowledged."""

    def __init__(self):
        self.messages, self.taken = traffic(), 0

    @contextmanager
    def sending(self, url, until, wait=False):
        with Peer(url) as peer:
            part = self.messages[self.taken : until]
            sent = [peer.client.publish(topic, json.dumps(sample), qos=1) for topic, sample in part]
            yield
            if wait:
                wait_for(lambda: all(one.is_published() for one in sent), "the broker to take all")
        confirmed = [one.rc == 0 and one.is_published() for one in sent]
        self.taken += [*confirmed, False].index(False)


class Respawned:
    def __init__(self, folder, influxdb, database, broker=None):
        config, http_port, mqtt_port = folder / "packwatch.toml", free_port(), free_port()
        folder.mkdir(exist_ok=True)
        config.write_text("".join(f'[packs.{pack}]\nlayout = "{s}"\n' for pack, s in LAYOUTS.items()))
        flags = ["--config", config, "--state-dir", folder / "state", "--http-port", http_port]
        flags += ["--influx-url", influxdb.url, "--influx-database", database]
        flags += ["--store-interval-s", STORE_INTERVAL_S, "--commit-interval-s", 0.3]
        flags += ["--checkpoint-interval-s", 0.05]
        flags += ["--broker", broker.url] if broker else ["--embedded-port", mqtt_port]
        self.page_url = f"http://127.0.0.1:{http_port}"
        self.broker_url = broker.url if broker else f"mqtt://127.0.0.1:{mqtt_port}"
        self.log_path, self.flags, self.process = folder / "log.txt", flags, None
        self.log_path.touch()

    def start(self, wait=True):
        starts = self.log_path.read_text().count("is ready")
        self.process = Forked(["run", *self.flags], self.log_path, self.log_path)
        if wait:
            wait_for(lambda: self._has_started(starts), "the ready line", START_S)

    def stop(self, number):
        children = psutil.Process(self.process.pid).children()
        self.process.send_signal(number)
        self.process.wait()
        wait_for(lambda: not any(map(is_alive, children)), "the embedded broker to end with the service", 20)

    def _has_started(self, starts):
        assert self.process.poll() is None, self.log_path.read_text()
        return self.log_path.read_text().count("is ready") > starts

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self.process and self.process.poll() is None:
            self.stop(signal.SIGKILL)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    except psutil.NoSuchProcess:
        return False


def finish(service, ledger, influxdb, database):
    """Send the rest, and return all that InfluxDB then holds."""
    service.start()
    while ledger.taken < len(ledger.messages):
        with ledger.sending(service.broker_url, ledger.taken + 500, wait=True):
            pass
        wait_for_samples(service.page_url, ledger.taken // 5 * len(LAYOUTS))
    figures = wait_for_samples(service.page_url, ROWS * len(LAYOUTS))
    service.stop(signal.SIGTERM)
    assert figures["samples_total:used"] == ROWS * len(LAYOUTS)
    assert figures["samples_total:late"] == 0
    assert "Traceback" not in service.log_path.read_text()
    return {
        name: influxdb.query(database, f"SELECT * FROM {name} GROUP BY *")
        for name in ("cell", "pack", "alert")
    }


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory, shared_influxdb):
    with Respawned(tmp_path_factory.mktemp("calm"), shared_influxdb, "calm") as service:
        return finish(service, Ledger(), shared_influxdb, "calm")


@pytest.mark.timeout(900)
@pytest.mark.parametrize("broker", ["mosquitto", "embedded"])
def test_twenty_kills_change_no_stored_result(broker, request, tmp_path, shared_influxdb, uninterrupted):
    chance, ledger = random.Random(broker), Ledger()
    outside = request.getfixturevalue("mosquitto") if broker == "mosquitto" else None
    with Respawned(tmp_path / "service", shared_influxdb, broker, outside) as service:
        for kill in range(1, KILLS + 1):
            if kill % 5 == 0:  # while it starts and works through its journal
                service.start(wait=False)
                time.sleep(chance.uniform(0, 0.3))
                service.stop(signal.SIGKILL)
                continue
            service.start()
            # The backlog has to stay within the 1,000 messages that a stock Mosquitto keeps.
            used = wait_for_samples(service.page_url, (ledger.taken - 500) // 5 * 3)["samples_total:used"]
            with ledger.sending(service.broker_url, ledger.taken + 160, wait=bool(outside)):
                wait_for_samples(service.page_url, used + 1)
                time.sleep(chance.expovariate(20))
                service.stop(signal.SIGKILL)
        stored = finish(service, ledger, shared_influxdb, broker)
        log = service.log_path.read_text()

    assert stored == uninterrupted
    first_in_interval = {}
    for topic, sample in ledger.messages:
        key = topic.split("/")[1], sample["time"] // STORE_INTERVAL_S
        first_in_interval.setdefault(key, (key[0], sample["time"] * 10**9))
    reported, at_alerts = ({(row["pack"], row["time"]) for row in stored[name]} for name in ("pack", "alert"))
    assert reported == set(first_in_interval.values()) | at_alerts
    raised = [(row["pack"], row["kind"], row["cell"]) for row in stored["alert"] if row["open"]]
    assert ("whole", "imbalance", "003") in raised
    # A fault that comes and goes is raised twice and then stays open, so the kills must not lose its past.
    of_hot = [(row["kind"], row["cell"], row["open"]) for row in stored["alert"] if row["pack"] == "hot"]
    assert of_hot == [("over_temperature", "002", is_open) for is_open in (1, 0, 1)]
    assert log.count("over_temperature:") <= raised.count(("hot", "over_temperature", "002"))
