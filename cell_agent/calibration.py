"""What a pack has learned of itself, as the cell agents take it."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from cell_agent.model import CellModel
from cell_agent.samples import Floats, State

PERIOD_S = 600.0
"""Sample time is cut into periods. A calibration is worked out during one, and takes effect as it ends."""
FEW_ROWS = 32
"""Up to so many, plain Python is quicker than NumPy."""
NEW_CELL_SIGMA = 0.2


@dataclass(frozen=True, slots=True)
class Calibration:
    """Arrays have an entry per cell."""

    period: float
    """The one in which it was worked out, from the samples before it."""
    model: CellModel
    """Of the reference cell, with its posterior uncertainty."""
    soc: Floats
    """As `period` began. NaN if the agents must find it from the voltage."""
    soc_sigma: Floats
    capacity_scale: Floats
    resistance_scale: Floats
    offset_a: float = 0.0
    """What the current sensor adds to a reading."""
    offset_sigma_a: float = 0.0
    dead_band_a: float = 0.0
    """The sensor reads a smaller current as 0."""
    hidden_a: float = 0.0
    """The mean current while it does."""

    def of_cells(self, cells: slice) -> Self:
        return replace(self, **{name: getattr(self, name)[cells] for name in _PER_CELL})

    def without(self, cell: int) -> Self:
        """For when a cell, counted from 0, has been replaced: it is then taken for one like the others."""
        others = np.arange(len(self.soc)) != cell
        usual = {name: np.median(getattr(self, name)) for name in _PER_CELL} | {"soc_sigma": NEW_CELL_SIGMA}
        arrays: dict[str, Any] = {name: np.where(others, getattr(self, name), usual[name]) for name in usual}
        return replace(self, **arrays)

    def state(self) -> State:
        names = (name for name in self.__slots__ if name != "model")
        model = np.frombuffer(self.model.json_bytes, np.uint8)
        return {name: np.array(getattr(self, name)) for name in names} | {"model": model}

    @classmethod
    def from_state(cls, state: State) -> Self:
        values: dict[str, Any] = {"model": CellModel.model_validate_json(state["model"].tobytes())}
        values |= {name: np.array(state[name], float) for name in _PER_CELL}
        return cls(**values, **{name: state[name].item() for name in cls.__slots__ if name not in values})


_PER_CELL = ("soc", "soc_sigma", "capacity_scale", "resistance_scale")


def by_period(time_s: Floats) -> list[tuple[slice, float]]:
    """The runs of rows that share a period, each with it. Rows without a time have NaN."""
    if len(time_s) <= FEW_ROWS and len(few := {one // PERIOD_S for one in time_s.tolist()}) == 1:
        return [(slice(0, len(time_s)), few.pop())]
    with np.errstate(invalid="ignore"):
        periods = time_s // PERIOD_S
    starts = (np.flatnonzero(periods[1:] != periods[:-1]) + 1).tolist()
    return [(slice(a, b), float(periods[a])) for a, b in pairwise([0, *starts, len(time_s)]) if a < b]
