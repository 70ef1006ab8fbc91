"""What comes out of the cell agents."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats


class Reading(IntEnum):
    """What an agent made of a row's voltage."""

    USED = 0
    MISSING = 1
    IMPLAUSIBLE = 2
    """No cell of this kind reads so. It is kept from the filter, but may be the event itself."""
    HELD = 3
    """The source repeated an old reading."""


@dataclass(frozen=True, slots=True)
class Estimates:
    """The agents' results for a block of samples. Every array is (rows, cells)."""

    soc: Floats
    soc_sigma: Floats
    model_voltage_v: Floats
    """The terminal voltage that the model predicted, before it saw the reading."""
    overpotential_v: Floats
    """The part of that prediction that the model's resistances cause, positive when charging."""
    reading: NDArray[np.uint8]
    """A `Reading`."""

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        return type(self)(*(getattr(self, name)[rows] for name in self.__slots__))
