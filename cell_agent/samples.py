"""What goes into the cell agents: blocks of rows in time order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
State = dict[str, NDArray[Any]]
"""A checkpoint: named arrays of numbers or text, never objects."""
POSSIBLE_TEMPERATURE_C = (-40.0, 150.0)
"""Between these, exclusive, a probe can be right. One with an open wire reads exactly -40."""


def nested(prefix: str, state: State) -> State:
    """A state as a part of a larger one."""
    return {f"{prefix}.{name}": array for name, array in state.items()}


def within(state: State, prefix: str) -> State:
    return {name[len(prefix) + 1 :]: array for name, array in state.items() if name.startswith(f"{prefix}.")}


@dataclass(frozen=True, slots=True)
class Samples:
    """Measurements of one series string. NaN means that the row has no new reading of that signal.

    Arrays are C-ordered float64. Values are as the source gave them, implausible ones included.
    """

    time_s: Floats
    """(rows,) Unix seconds, or seconds from any origin in a log without dates."""
    current_a: Floats
    """(rows,) String current, positive when charging; taken as the mean since the row before."""
    voltage_v: Floats
    """(rows, cells)"""
    temperature_c: Floats
    """(rows, cells)"""
    reading_current_a: Floats | None = None
    """(rows, cells) The current at the moment of each voltage reading, where that is not `current_a`."""
    balancing: Floats | None = None
    """(rows, cells) 1 while the cell's balancing resistor is on, else 0."""
    pack_voltage_v: Floats | None = None
    """(rows,) Measured across the whole string."""
    bms_soc: Floats | None = None
    """(rows,) The BMS's own figure, 0..1. It is shown, never used."""

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def cells(self) -> int:
        return int(self.voltage_v.shape[1])

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        columns: list[Any] = [getattr(self, name) for name in self.__slots__]
        picked: list[Any] = [None if column is None else column[rows] for column in columns]
        return type(self)(*picked)

    @classmethod
    def concatenate(cls, blocks: Sequence[Self]) -> Self:
        """Join blocks of one string. An optional signal that only some blocks have is NaN in the others."""
        if len(blocks) == 1:
            return blocks[0]
        joined: dict[str, Any] = {}
        for name in cls.__slots__:
            parts = [getattr(block, name) for block in blocks]
            shape = next((part.shape[1:] for part in parts if part is not None), None)
            if shape is not None:
                joined[name] = np.concatenate(
                    [
                        np.full((len(block), *shape), np.nan) if part is None else part
                        for block, part in zip(blocks, parts, strict=True)
                    ]
                )
        return cls(**joined)
