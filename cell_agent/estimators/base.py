"""What every estimator offers."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cell_agent.calibration import Calibration
from cell_agent.model import CellModel
from cell_agent.samples import Floats, State
from cell_agent.screening import Inputs


class Outputs(NamedTuple):
    """The arrays that an estimator fills, each (rows, cells). `Estimates` says what they mean."""

    soc: Floats
    soc_sigma: Floats
    model_voltage_v: Floats
    overpotential_v: Floats


class Estimator(ABC):
    """Independent filters for some cells, held as arrays."""

    memory: dict[str, Floats]
    """All that changes from step to step. A checkpoint is a copy of it."""

    CELL_AXES: ClassVar[dict[str, int | None]] = {}
    """Of the arrays in `memory` whose first axis is not the cell's. None for those that all cells share."""
    takes_calibrations: ClassVar[bool] = False

    @abstractmethod
    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        """`initial_soc` has a guess for each cell, or NaN where there is none."""

    @abstractmethod
    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        """Work through the rows. The SOC that goes out lies in 0..1."""

    def calibrated(self, calibration: Calibration, soc: Floats, soc_sigma: Floats) -> "Estimator":
        """These filters on the calibration's model, with their cells at `soc`."""
        return self

    def restart(self, cell: int, fresh: "Estimator") -> None:
        """Take one cell's part of the memory from filters that have seen nothing."""
        for name, array in self.memory.items():
            if (axis := self.CELL_AXES.get(name, 0)) is not None:
                np.moveaxis(array, axis, 0)[cell] = np.moveaxis(fresh.memory[name], axis, 0)[cell]

    def state(self) -> State:
        return {name: array.copy() for name, array in self.memory.items()}

    def restore(self, state: State) -> None:
        """Take back what `state()` gave, for the same model and cells."""
        for name, array in self.memory.items():
            array[...] = state[name]
