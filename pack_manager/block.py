"""Samples and their estimates, in the one layout that the kernels are compiled for."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.estimates import Estimates
from cell_agent.samples import Floats, Samples

_NO_ROWS, NO_CELLS = np.empty(0), np.empty((0, 0))
_FLOAT, _BYTE = np.dtype(float), np.dtype(np.uint8)


class Block(NamedTuple):
    """Samples and estimates. An optional signal that is absent has no rows."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    reading_current_a: Floats
    balancing: Floats
    pack_voltage_v: Floats
    bms_soc: Floats
    agent_soc: Floats
    agent_sigma: Floats
    model_voltage_v: Floats
    reading: NDArray[np.uint8]


NO_BLOCK = Block._make(
    [*[_NO_ROWS] * 2, *[NO_CELLS] * 4, *[_NO_ROWS] * 2, *[NO_CELLS] * 3, NO_CELLS.astype(_BYTE)]
)


def block_of(samples: Samples, estimates: Estimates, shape: tuple[int, int]) -> Block:
    rows = shape[:1]
    return Block(
        _tidy(samples.time_s, rows),
        _tidy(samples.current_a, rows),
        _tidy(samples.voltage_v, shape),
        _tidy(samples.temperature_c, shape),
        NO_CELLS if samples.reading_current_a is None else _tidy(samples.reading_current_a, shape),
        NO_CELLS if samples.balancing is None else _tidy(samples.balancing, shape),
        _NO_ROWS if samples.pack_voltage_v is None else _tidy(samples.pack_voltage_v, rows),
        _NO_ROWS if samples.bms_soc is None else _tidy(samples.bms_soc, rows),
        _tidy(estimates.soc, shape),
        _tidy(estimates.soc_sigma, shape),
        _tidy(estimates.model_voltage_v, shape),
        _tidy(estimates.reading, shape, _BYTE),
    )


def _tidy(array: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any] = _FLOAT) -> NDArray[Any]:
    """The kernels check no bounds, and would be compiled anew for each mix of layouts."""
    if array.shape != shape:
        raise ValueError(f"expected {shape} rows and cells, got {array.shape}")
    return array if array.dtype is dtype and array.flags.carray else np.array(array, dtype, order="C")
