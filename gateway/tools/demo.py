"""A simulated 41s2p pack with two faults, sent through the embedded broker to the real service."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from cell_agent.library import load_cell
from gateway.config.model import Config
from gateway.mqtt.client import Connection
from gateway.mqtt.sender import Sender
from gateway.roles.services import run_service
from gateway.service.loop import AlertHook
from gateway.service.service import Service
from pack_manager.simulation import Fault, PackSimulator

PACK, SERIES = "demo", 41
SETTINGS = {"capacity_ah": 40.0, "layout": f"{SERIES}s2p", "embedded_port": 0, "commit_interval_s": 1.0}
CELL, TRUE_AH = "nca", 74.0
"""What each pair of cells is. The service is told only the nameplate."""
WEAK, UNBALANCED = Fault("low_capacity", 23, 0.15), Fault("imbalance", 7, -0.08)
STEP_S = 5.0
HEAD_START_S = 2 * 86400.0
"""The pack's time begins this far back, and runs fast until it is now."""
SPEED = 600
TICK_S = 0.5


@contextmanager
def demo_service(config: Config, on_alert: AlertHook) -> Iterator[Service]:
    """With a broker and a state directory of its own, which are gone afterwards."""
    with TemporaryDirectory(prefix="packwatch-demo-") as folder:
        own = SETTINGS | {"state_dir": Path(folder), "broker": None, "forward_to": None}
        # Whatever the environment holds, the token may be shown and nobody is notified.
        for key, text in (("token_file", secrets.token_hex(8)), ("notify_file", "# Nobody.")):
            own[key] = file = Path(folder, key)
            file.write_text(text)
        with run_service(config.model_copy(update=own), on_alert) as service:
            service.wait_ready()
            yield service


class Drive:
    """The service is told nothing of the faults: it gets current, voltages and temperatures."""

    def __init__(self) -> None:
        self.start_s = time.time() - HEAD_START_S
        model = load_cell(CELL).scaled(TRUE_AH)
        self._pack = PackSimulator(model, SERIES, [WEAK, UNBALANCED], step_s=STEP_S, start_s=self.start_s)
        self._first = self._pack.run(1)

    def send(self, service: Service, goes_on: Callable[[], bool]) -> None:
        with Connection(service.config, url=service.broker_url) as link:
            sender = Sender(link, PACK)
            sender.send(self._first)
            began_s, rows = time.monotonic(), 0
            while goes_on() and service.running:
                time.sleep(TICK_S)
                driven_s = min(SPEED * (time.monotonic() - began_s), time.time() - self.start_s)
                if (due := int(driven_s / STEP_S) - rows) > 0:
                    sender.send(self._pack.run(due))
                    rows += due
            sender.finish()
