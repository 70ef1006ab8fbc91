import can
import pytest

from cell_agent.library import load_cell
from gateway.config.model import PackConfig
from gateway.sources.can.simulate import START_S, speak
from gateway.sources.open import open_log
from pack_manager.simulation import PackSimulator


@pytest.fixture(scope="session")
def drive():
    """Three minutes of a 41s2p pack under load."""
    pack = PackSimulator(load_cell("nmc").scaled(100), 41, step_s=2, start_s=START_S)
    return pack.run(240)[150:]


@pytest.fixture(scope="session")
def frames(drive):
    return list(speak(drive))


@pytest.fixture
def write(tmp_path):
    """Save frames as python-can does, in the format of the name's suffix."""

    def write(name, frames):
        with can.Logger(tmp_path / name) as logger:
            for frame in frames:
                logger(frame)
        return tmp_path / name

    return write


@pytest.fixture
def read():
    def read(*paths, dbc="41s2p", **settings):
        log = open_log(paths, PackConfig(dbc=dbc, **settings))
        return log, log.read_all()[0]

    return read
