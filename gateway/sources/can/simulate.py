"""Speaks samples as frames of packwatch's own DBC. It writes logs, and never touches a bus.

python -m gateway.sources.can.simulate drive.log
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cell_agent.errors import PackwatchError
from cell_agent.library import load_cell
from cell_agent.samples import Samples
from gateway.sources.can.dbc import OWN_DBC, load_dbc
from pack_manager.simulation import Fault, PackSimulator

if TYPE_CHECKING:
    import can
    from cantools.database.can import Signal

SERIES, PARALLEL = 41, 2
FRAME_GAP_S = 0.0005
START_S = 1_767_225_600.0
"""2026-01-01"""
WEAK_CELL = Fault("low_capacity", cell=23, size=0.1)


def speak(samples: Samples) -> Iterator["can.Message"]:
    """Each row as a burst of frames that starts at its time, the current first."""
    messages = load_dbc(OWN_DBC).messages
    import can

    frames: dict[tuple[int, int], list[Signal]] = defaultdict(list)
    for key, message in messages.items():
        for signal in message.signals:
            if not signal.is_multiplexer:
                frames[key, (signal.multiplexer_ids or [0])[0]].append(signal)
    for row in range(len(samples)):
        values = _values(samples, row)
        for at, ((key, group), signals) in enumerate(sorted(frames.items())):
            raw = {signal.name: _raw(signal, values.get(signal.name, math.nan)) for signal in signals}
            if multiplexer := signals[0].multiplexer_signal:
                raw[multiplexer] = group
            yield can.Message(
                timestamp=round(float(samples.time_s[row]) + at * FRAME_GAP_S, 6),
                arbitration_id=key,
                is_extended_id=False,
                data=messages[key].encode(raw, scaling=False, strict=False),
            )


def _values(samples: Samples, row: int) -> dict[str, float]:
    if samples.cells != SERIES:
        raise ValueError(f"the DBC has {SERIES} cells, and the samples have {samples.cells}")
    values = {"PackCurrent": samples.current_a[row], "PackVoltage": samples.voltage_v[row].sum()}
    if samples.bms_soc is not None:
        values["PackSoc"] = 100 * samples.bms_soc[row]
    tables = {
        "Voltage": samples.voltage_v,
        "Temperature": samples.temperature_c,
        "Balancing": samples.balancing,
    }
    for name, table in tables.items():
        if table is not None:
            values |= {f"Cell{name}_{cell:02}": value for cell, value in enumerate(table[row].tolist(), 1)}
    return values


def _raw(signal: "Signal", value: float) -> int:
    if (signal.minimum or 0) <= value <= (signal.maximum or 0):
        return round((value - signal.offset) / signal.scale)
    return next(iter(signal.choices or [0]))


@click.command()
@click.argument("log", type=Path)
@click.option("--hours", default=6.0, type=click.FloatRange(0, 1000, min_open=True), show_default=True)
@click.option("--step-s", default=5.0, type=click.FloatRange(0.1, 60), show_default=True)
def command(log: Path, hours: float, step_s: float) -> None:
    """Write the CAN log of a simulated 41s2p pack of nmc cells, in which cell 23 holds 10 % less.

    LOG's suffix chooses the format: .log (candump), .asc, .blf, .trc or .csv.
    """
    cell = load_cell("nmc")
    pack = PackSimulator(
        cell.scaled(cell.capacity_ah * PARALLEL), SERIES, [WEAK_CELL], step_s=step_s, start_s=START_S
    )
    rows = math.ceil(hours * 3600 / step_s)
    try:
        load_dbc(OWN_DBC)
        import can

        with can.Logger(log) as write:
            for start in range(0, rows, 1000):
                for message in speak(pack.run(min(1000, rows - start))):
                    write(message)
    except (PackwatchError, OSError, ValueError) as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"Wrote {log}. Next: packwatch analyze {log} --dbc 41s2p --layout 41s2p -o results")


if __name__ == "__main__":
    command()
