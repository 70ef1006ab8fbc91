"""The voltage model of `rbf-ekf`, as a cell file holds it."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from cell_agent.tables import Record

Positive = Annotated[float, Field(gt=0)]
Point = tuple[float, float, float]
"""The voltage one step ago, the SOC and the C-rate."""


class RbfNetwork(Record):
    """v = w_0 + sum of w_i exp(-|r - t_i|^2 / sigma_i^2), where r is the input, scaled to -1..1."""

    step_s: Positive
    lowest: Point
    highest: Point
    centres: Annotated[tuple[Point, ...], Field(min_length=1, max_length=200)]
    widths: tuple[Positive, ...]
    temperature_c: Annotated[tuple[float, ...], Field(min_length=2, max_length=50)]
    weights_v: tuple[tuple[float, ...], ...]
    """For each temperature: w_0, then a weight for each centre."""
    error_v: tuple[Positive, ...]
    """For each temperature: the RMS error of one step."""

    @model_validator(mode="after")
    def _is_well_formed(self) -> Self:
        centres, temperatures = len(self.centres), len(self.temperature_c)
        if any(low >= high for low, high in zip(self.lowest, self.highest, strict=True)):
            raise ValueError("each entry of lowest must lie below that of highest")
        if any(after <= before for before, after in pairwise(self.temperature_c)):
            raise ValueError("temperature_c must rise")
        if len(self.widths) != centres:
            raise ValueError(f"widths must have an entry for each centre ({centres})")
        if [len(row) for row in self.weights_v] != [1 + centres] * temperatures:
            raise ValueError(f"weights_v must have {temperatures} rows of {1 + centres} entries")
        if len(self.error_v) != temperatures:
            raise ValueError(f"error_v must have an entry for each temperature_c ({temperatures})")
        return self
