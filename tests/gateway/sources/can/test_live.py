import math
from contextlib import closing
from types import SimpleNamespace

import can
import numpy as np
import pytest
from can.interfaces.virtual import VirtualBus

from cell_agent.samples import Samples
from gateway.config.model import Config, PackConfig
from gateway.errors import ConfigError, InputError
from gateway.pack.pipeline import PackPipeline
from gateway.roles.services import run_service
from gateway.sources.can import listener
from gateway.sources.open import open_source
from tests.servers import wait_for
from tests.service import Peer


@pytest.fixture
def keys(request):
    return {"dbc": "41s2p", "can_interface": "virtual", "can_channel": request.node.name, "layout": "41s2p"}


@pytest.fixture
def bms(keys):
    with can.Bus(keys["can_channel"], "virtual", preserve_timestamps=True) as bus:
        yield bus


def gather(source, rows):
    """Up to the last row, which stays open."""
    blocks = []

    def enough():
        blocks.extend(filter(None, [source.take(0)]))
        return sum(map(len, blocks)) >= rows

    wait_for(enough, f"{rows} rows")
    return blocks


def test_a_live_bus_gives_the_estimates_of_its_log_and_hears_nothing_from_us(
    keys, bms, frames, write, read, monkeypatch
):
    monkeypatch.setattr(listener, "time", SimpleNamespace(time=lambda: frames[0].timestamp))
    _, logged = read(write("a.log", frames))
    with closing(open_source(PackConfig(**keys | {"layout": None}))) as source:
        for frame in frames:
            bms.send(frame)
        blocks = gather(source, len(logged) - 1)
    assert bms.recv(0) is None
    live, logged = Samples.concatenate(blocks), logged[:-1]
    np.testing.assert_array_equal(live.voltage_v, logged.voltage_v)
    pipelines = [PackPipeline(PackConfig(**keys), 41, 10) for _ in range(2)]
    live_soc = np.concatenate([pipelines[0].process(block).soc for block in blocks])
    np.testing.assert_array_equal(live_soc, pipelines[1].process(logged).soc)


def test_a_bus_that_is_missing_then_lost_comes_back(keys, bms, frames, monkeypatch):
    plugged, opened = False, []

    class Adapter(VirtualBus):
        def __init__(self, channel, interface):
            if not plugged:
                raise OSError(19, "No such device")
            super().__init__(channel)
            opened.append(self)

        def recv(self, timeout):
            if not plugged:
                raise can.CanOperationError("Network is down")
            return super().recv(timeout)

    monkeypatch.setattr(can, "Bus", Adapter)
    monkeypatch.setattr(listener, "RETRY_S", 0.01)
    with closing(open_source(PackConfig(**keys))) as source:
        assert "No such device" in source.problem
        for count, part in enumerate((frames[: 21 * 20], frames[21 * 20 : 21 * 40]), 1):
            plugged = True
            wait_for(lambda count=count: len(opened) == count, "the bus to be opened")
            for frame in part:
                bms.send(frame)
            assert np.isfinite(Samples.concatenate(gather(source, 19)).voltage_v).all()
            assert source.problem is None
            plugged = False
            wait_for(lambda: source.take(0) is None and source.problem, "the loss to show")


def test_a_bus_that_does_not_fit_the_dbc_says_so(keys, bms):
    with closing(open_source(PackConfig(**keys))) as source:
        for second in range(1, 6):
            bms.send(can.Message(second, 0x7A, False, data=b"\0"))
        assert "its ids are 0x07A" in wait_for(lambda: source.take(0) or source.problem, "the problem")


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"can_interface": "virtuel"}, "did you mean virtual"),
        ({"dbc": None}, "--dbc"),
        ({"column": {"current": "PackCurent"}}, "did you mean PackCurrent"),
    ],
)
def test_what_can_never_work_is_refused_at_the_start(keys, wrong, cause):
    with pytest.raises((ConfigError, InputError), match=cause):
        open_source(PackConfig(**keys | wrong))


def test_an_adapters_clock_is_tied_to_ours_and_keeps_its_spacing():
    clock = listener.BusClock()
    stamps_and_arrivals = [(50.0, 1000.0), (50.1, 1000.3), (0.5, 1001.0), (70.5, 9000.0), (math.nan, 9001.0)]
    times = [clock.unix_s(*pair) for pair in stamps_and_arrivals]
    assert times == pytest.approx([1000.0, 1000.1, 1001.0, 9000.0, 9001.0])


def test_the_service_publishes_a_pack_heard_on_can(keys, bms, frames, mosquitto, tmp_path):
    config = Config(
        **keys, pack="car", broker=mosquitto.url, state_dir=tmp_path, http_port=0, commit_interval_s=0.2
    )
    with Peer(mosquitto.url, "packwatch/car/state") as peer, run_service(config) as service:
        service.wait_ready()
        for frame in frames:
            bms.send(frame)
        state = wait_for(lambda: peer.on("packwatch/car/state"), "the pack's state")[-1]
    assert state["state"]["series"] == 41
