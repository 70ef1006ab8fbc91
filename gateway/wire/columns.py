"""The columns of samples and estimates, and their keys in messages. Every format is built on these."""

from typing import Any

from numpy.typing import NDArray

from cell_agent.estimates import Estimates
from cell_agent.samples import Samples

SAMPLE_KEYS = {
    "time_s": "time",
    "current_a": "current_a",
    "pack_voltage_v": "pack_voltage_v",
    "bms_soc": "bms_soc",
    "voltage_v": "voltages_v",
    "temperature_c": "temperatures_c",
    "reading_current_a": "reading_currents_a",
    "balancing": "balancing",
}
ESTIMATE_KEYS = {
    "soc": "soc",
    "soc_sigma": "soc_sigma",
    "model_voltage_v": "model_voltages_v",
    "overpotential_v": "overpotentials_v",
    "reading": "readings",
}
KEYS = SAMPLE_KEYS | ESTIMATE_KEYS
"""Checkpoints hold these by position, so new ones go at the end."""
STRING_COLUMNS = ("time_s", "current_a", "pack_voltage_v", "bms_soc")
"""These have one value a row; the others have one for each cell."""


Columns = dict[str, NDArray[Any]]


def columns_of(*blocks: Samples | Estimates) -> Columns:
    """Those that the blocks have, by name."""
    named = ((name, getattr(block, name)) for block in blocks for name in block.__slots__)
    return {name: column for name, column in named if column is not None}


def blocks_of(columns: Columns) -> tuple[Samples, Estimates]:
    samples = Samples(**{name: columns[name] for name in SAMPLE_KEYS if name in columns})
    return samples, Estimates(**{name: columns[name] for name in ESTIMATE_KEYS})


def shape_of(name: str, rows: int, cells: int) -> tuple[int, ...]:
    return (rows,) if name in STRING_COLUMNS else (rows, cells)
