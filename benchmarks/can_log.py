"""How fast a CAN log is read, beside python-can with cantools, and how time and memory grow with its length.

python -m benchmarks.can_log
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import can
import cantools

from cell_agent.library import load_cell
from gateway.config.model import PackConfig
from gateway.sources.can.dbc import OWN_DBC
from gateway.sources.can.simulate import speak
from gateway.sources.open import open_log
from pack_manager.simulation import PackSimulator

ROWS = 2000


def read_with_packwatch(path: Path) -> None:
    for _ in open_log([path], PackConfig(dbc=OWN_DBC)):
        pass


def decode_with_cantools(path: Path) -> None:
    database = cantools.database.load_file(OWN_DBC)
    for message in can.LogReader(path):
        database.decode_message(message.arbitration_id, message.data)


def cpu_s(read, path: Path) -> float:
    times = []
    for _ in range(3):
        start_s = time.process_time()
        read(path)
        times.append(time.process_time() - start_s)
    return min(times)


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    read_with_packwatch(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.log"), Path(folder, "long.log")
        for path, rows in ((short, ROWS), (long, 4 * ROWS)):
            with can.Logger(path) as write:
                for message in speak(PackSimulator(load_cell("nmc"), 41, step_s=1).run(rows)):
                    write(message)
        frames, long_s = long.read_bytes().count(b"\n"), cpu_s(read_with_packwatch, long)
        print(f"{frames / long_s:,.0f} frames a CPU second, from text to samples")
        print(f"{long_s / cpu_s(decode_with_cantools, long):.2f} times the time of only decoding them")
        longer, larger = long_s / cpu_s(read_with_packwatch, short), peak_bytes(long) / peak_bytes(short)
        print(f"Four times the log: {longer:.2f} times the time, {larger:.2f} the memory")


if __name__ == "__main__":
    main()
