"""The bytes that forwarding costs per pack and day: python -m benchmarks.uplink

A real uplink sends a simulated day through Mosquitto to a real hub, and a relay counts what passes.
"""

import socket
import tempfile
import threading
from contextlib import closing, suppress
from itertools import groupby
from pathlib import Path

from gateway.config.model import Config
from gateway.pack.cells import group_model
from gateway.pack.pipeline import PackPipeline
from gateway.roles.services import manager_service
from gateway.sinks.uplink import Uplink
from gateway.store.codec import decode_result, encode_result
from gateway.wire.samples import encode_samples
from pack_manager.simulation import Fault, PackSimulator
from tests.servers import Mosquitto

LAYOUTS = ("16s", "41s2p", "96s")
INTERVALS_S = ((10, 60), (10, 300), (60, 60), (300, 60))
"""Each a --store-interval-s and a --forward-interval-s."""
START_S = 1_741_046_400.0


class Relay:
    """Passes one connection on to a local port, and counts its bytes each way."""

    def __init__(self, port: int) -> None:
        self.bytes = {"up": 0, "down": 0}
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._serve, args=(port,), daemon=True).start()

    def _serve(self, port: int) -> None:
        with self._listener, self._listener.accept()[0] as near:
            far = socket.create_connection(("127.0.0.1", port))
            threading.Thread(target=self._pass, args=(far, near, "down"), daemon=True).start()
            self._pass(near, far, "up")

    def _pass(self, source: socket.socket, target: socket.socket, way: str) -> None:
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), target:
            while data := source.recv(65536):
                self.bytes[way] += len(data)
                target.sendall(data)


def second_day(layout: str) -> tuple[list, float]:
    """A cycling pack's reports every 10 s, with its health known by then, and its samples' size at 1 Hz."""
    settings = Config(layout=layout, capacity_ah=50)
    cells, faults = settings.cells_in_series, [Fault("low_capacity", 3, 0.1)]
    simulator = PackSimulator(group_model(settings), cells, faults, step_s=1, start_s=START_S)
    pipeline, reports, sample_bytes = PackPipeline(settings, cells, 10), [], 0
    for hour in range(-24, 24):
        samples = simulator.run(3600)
        results = pipeline.process(samples)
        if hour >= 0:
            reports += [
                decode_result(encode_result(report)) for report in results.reports
            ]  # as in the outbox
            sample_bytes += len(encode_samples(samples))
    return reports, sample_bytes


def forwarded_bytes(broker: Mosquitto, pack: str, reports: list, interval_s: float) -> dict[str, int]:
    relay = Relay(broker.port)
    with closing(Uplink(Config(forward_to=relay.url))) as uplink:
        for _, batch in groupby(reports, lambda report: report.time_s // interval_s):
            uplink.send([(pack, report) for report in batch])
    return relay.bytes


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder), "set_tcp_nodelay true") as broker,
        manager_service(Config(broker=broker.url, state_dir=Path(folder), http_port=0)) as hub,
    ):
        hub.wait_ready()
        print("pack   store s  forward s  up MB/day  down MB/day  of the samples at 1 Hz")
        for layout in LAYOUTS:
            reports, sample_bytes = second_day(layout)
            for number, (store_s, forward_s) in enumerate(INTERVALS_S):
                pack, stored = f"{layout}-{number}", reports[:: store_s // 10]
                up, down = forwarded_bytes(broker, pack, stored, forward_s).values()
                assert hub.store.latest()[pack].time_s == stored[-1].time_s
                print(
                    f"{layout:6} {store_s:7} {forward_s:10} {up / 1e6:10.2f} {down / 1e6:12.2f} "
                    f"{(up + down) / sample_bytes:8.1%} of {sample_bytes / 1e6:.0f} MB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
