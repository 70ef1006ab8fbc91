"""`packwatch run` as a process, and a plain MQTT client that shares no code with it."""

import json
import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import urlopen

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from prometheus_client.parser import text_string_to_metric_families

from cell_agent.library import load_cell
from pack_manager.simulation import PackSimulator
from tests.forked import Forked
from tests.servers import PACKWATCH, free_port, wait_for

START_S = 280
"""The first start compiles the kernels."""


class Running:
    """It can be stopped and started again on the same state and ports. `fresh` takes a new interpreter."""

    def __init__(self, folder, *flags, command="run", env=None, fresh=False):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.state_dir, self.env, self.fresh = folder, folder / "state", env, fresh
        http_port, mqtt_port = free_port(), free_port()
        own = ["--state-dir", self.state_dir, "--http-port", http_port]
        own += [] if command == "agent" else ["--embedded-port", mqtt_port]
        self.command = [command, *map(str, [*own, *flags])]
        self.page_url = f"http://127.0.0.1:{http_port}"

    def start(self, wait=True):
        with (self.folder / "out.txt").open("wb") as out, (self.folder / "log.txt").open("ab") as log:
            if self.fresh:
                self.process = subprocess.Popen(
                    [*PACKWATCH, *self.command], stdout=out, stderr=log, env=self.env
                )
            else:
                self.process = Forked(self.command, Path(out.name), Path(log.name), self.env)
        return self.wait_ready() if wait else self

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, f"status {self.process.returncode}: {self.log}"
            return re.search(r"ready.*? (mqtts?://[^,]+),.*\n", self.out)

        self.broker_url = wait_for(ready, "the ready line", START_S)[1]
        return self

    def stop(self, kill=False):
        self.process.kill() if kill else self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop(kill=True)
            raise

    def __exit__(self, *error):
        self.stop(kill=True)

    @property
    def out(self):
        return (self.folder / "out.txt").read_text()

    @property
    def log(self):
        return (self.folder / "log.txt").read_text()

    def get(self, path):
        try:
            with urlopen(self.page_url + path) as answer:
                return json.load(answer)
        except HTTPError as error:
            return json.load(error)

    def metrics(self):
        return metrics(self.page_url)


def metrics(page_url):
    """By name without its prefix, and label: `samples_total:used`."""
    with urlopen(f"{page_url}/metrics") as answer:
        families = list(text_string_to_metric_families(answer.read().decode()))
    return {
        ":".join([sample.name.removeprefix("packwatch_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


class Peer:
    """A gateway or a dashboard. `heard` lists each topic and payload that it has received."""

    def __init__(self, url, *subscriptions, login=None, tls=None):
        self.heard, self._subscribed = [], not subscriptions
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set_context(tls)
        if subscriptions:
            client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in subscriptions])
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        client.on_message = lambda _, __, message: self.heard.append((message.topic, message.payload))
        client.reconnect_delay_set(0.05, 0.2)
        client.connect(urlsplit(url).hostname, urlsplit(url).port)

    def __enter__(self):
        self.client.loop_start()
        wait_for(lambda: self.client.is_connected() and self._subscribed, "the broker", 30)
        return self

    def __exit__(self, *error):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, topic, content, retain=False):
        """Returns once the broker has it."""
        payload = content if isinstance(content, bytes) else json.dumps(content)
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(60)

    def on(self, topic):
        payloads = [payload for heard, payload in self.heard if heard == topic]
        return [json.loads(payload) if payload.startswith(b"{") else payload.decode() for payload in payloads]


def rows_of(samples):
    """Each row as the documented JSON object."""
    columns = samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c
    keys = "time", "current_a", "voltages_v", "temperatures_c"
    return [dict(zip(keys, row, strict=True)) for row in zip(*(c.tolist() for c in columns), strict=True)]


def simulated(rows, cells=6, faults=(), start_s=1_741_000_000.0, seed=0, step_s=10.0):
    return PackSimulator(load_cell("nmc"), cells, faults, seed, step_s, start_s).run(rows)


def wait_for_samples(page_url, count, outcome="used"):
    """Returns the metrics, once they show that many."""

    def reached():
        figures = metrics(page_url)
        return figures[f"samples_total:{outcome}"] >= count and figures

    return wait_for(reached, f"{count} {outcome} samples")


def write_log(path, samples, dated=True):
    """As a native log."""
    cells = range(1, samples.cells + 1)
    header = [
        "time" if dated else "time_s",
        "current_a",
        *(f"cell_{n}_{unit}" for unit in "vc" for n in cells),
    ]
    lines = [",".join(header)]
    for row in rows_of(samples):
        time = datetime.fromtimestamp(row["time"], UTC).isoformat() if dated else row["time"]
        lines.append(",".join(map(str, [time, row["current_a"], *row["voltages_v"], *row["temperatures_c"]])))
    path.write_text("\n".join(lines) + "\n")
    return path
