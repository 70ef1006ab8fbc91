"""A pack with faults, and its agents as objects and as processes."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from cell_agent.estimates import Estimates
from cell_agent.samples import Samples
from gateway.config.pack import PackSettings
from gateway.pack.cells import group_model
from gateway.wire.estimates import AgentBlock
from gateway.wire.message import Message
from pack_manager.simulation import Fault, PackSimulator
from tests.results import START_S
from tests.servers import program
from tests.service import Running

SPLIT = ("1-28", "29-40", "41")


def faulty_pack(rows, step_s=30.0):
    """41s2p, with a fault in the cells of two agents."""
    faults = [Fault("low_capacity", 23, 0.15), Fault("imbalance", 35, -0.1)]
    model = group_model(PackSettings(layout="41s2p"))
    return PackSimulator(model, 41, faults, seed=3, step_s=step_s, start_s=START_S).run(rows)


def block(first, last, times_s, row=0, series=4, current_a=-1.0):
    """Each voltage is its row's time, and each SOC a tenth of its cell's number."""
    time_s = np.array(times_s, float)
    ones = np.ones((len(time_s), last - first + 1))
    samples = Samples(time_s, np.full(len(time_s), current_a), ones * time_s[:, None], ones * 25)
    soc = ones * np.arange(first, last + 1) / 10
    estimates = Estimates(soc, ones / 100, ones * 3.7, ones / 50, np.zeros(ones.shape, np.uint8))
    return AgentBlock(first, series, row, samples, estimates)


def message(payload, arrived_s=0.0):
    return Message("", payload, arrived_s, False, False, None)


class Agent(Running):
    def __init__(self, folder, cells, *flags):
        super().__init__(folder / cells, "--pack", "car", "--cells", cells, *flags, command="agent")


def logins(folder, passwords):
    """Mosquitto's settings for these users, under the ACL that is shipped."""
    path = folder / "passwords"
    path.write_text("".join(f"{user}:{password}\n" for user, password in passwords.items()))
    subprocess.run([program("mosquitto_passwd", "mosquitto"), "-U", path], check=True)
    return f"password_file {path}\nacl_file {Path(__file__).parents[1] / 'deploy/mosquitto/acl'}\n"


def unlike(got, wanted):
    """The pairs of InfluxDB points that differ by more than the rounding of their sixth digit."""

    def rounded(point):
        return point | {k: pytest.approx(v, rel=2e-5, abs=1e-9) for k, v in point.items() if type(v) is float}

    return [(a, b) for a, b in zip(got, wanted, strict=True) if a != b and a != rounded(b)]
