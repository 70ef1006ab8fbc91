"""The tables of a cell file: a value over temperature and either SOC or current."""

from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from cell_agent.samples import Floats

Axis = Annotated[tuple[float, ...], Field(min_length=1, max_length=1001)]


class Record(BaseModel):
    """A part of a cell file: immutable, finite, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | changes)


class _Grid(Record):
    """Linear between its entries and level beyond them. A bare number is a table of one entry."""

    temperature_c: Annotated[Axis, Field(max_length=50)] = (25.0,)
    values: tuple[tuple[float, ...], ...]
    """A row for each temperature. A single row needs no outer list."""

    @model_validator(mode="before")
    @classmethod
    def _expand_short_forms(cls, given: Any) -> Any:
        if isinstance(given, int | float):
            return {"values": [[given]]}
        if not isinstance(given, dict):
            return given
        given = {key: part.tolist() if isinstance(part, np.ndarray) else part for key, part in given.items()}
        values = given.get("values")
        if isinstance(values, list | tuple) and values and isinstance(values[0], int | float):
            over_temperature = given.keys() == {"temperature_c", "values"}
            given["values"] = [[value] for value in values] if over_temperature else [values]
        return given

    def _check_shape(self, name: str, axis: Axis) -> None:
        for label, entries in ((name, axis), ("temperature_c", self.temperature_c)):
            for before, after in pairwise(entries):
                if after <= before:
                    raise ValueError(f"{label} must rise, but {after:g} follows {before:g}")
        if [len(row) for row in self.values] != [len(axis)] * len(self.temperature_c):
            raise ValueError(
                f"values must have a row for each temperature_c ({len(self.temperature_c)}) "
                f"with an entry for each {name} ({len(axis)})"
            )

    def _sample(self, axis: Axis, at: Floats, temperature_c: Floats) -> Floats:
        rows = np.array([np.interp(at, axis, row) for row in self.values])
        # `np.interp` for all columns at once: the learner tabulates hundreds of models.
        known_c = np.array(self.temperature_c)
        inside_c = np.clip(temperature_c, known_c[0], known_c[-1])
        below = np.searchsorted(known_c, inside_c, side="right") - 1
        slopes = np.zeros_like(rows)
        slopes[:-1] = np.diff(rows, axis=0) / np.diff(known_c)[:, None]
        return np.asarray(slopes[below] * (inside_c - known_c[below])[:, None] + rows[below])

    @property
    def lowest(self) -> float:
        return min(map(min, self.values))

    @property
    def highest(self) -> float:
        return max(map(max, self.values))

    def at_least(self, floor: float) -> Self:
        return self.replace(values=np.maximum(self.values, floor))

    def times(self, factor: float) -> Self:
        return self.replace(values=np.multiply(self.values, factor))


class Table(_Grid):
    """A value over SOC and temperature."""

    soc: Axis = (0.5,)

    @model_validator(mode="after")
    def _is_well_formed(self) -> Self:
        self._check_shape("soc", self.soc)
        if self.soc[0] < -0.2 or self.soc[-1] > 1.2:
            raise ValueError(f"soc runs from 0 to 1, not in percent; got {self.soc[0]:g} to {self.soc[-1]:g}")
        return self

    def sample(self, soc: Floats, temperature_c: Floats) -> Floats:
        """The values on another grid, (temperatures, SOCs)."""
        return self._sample(self.soc, soc, temperature_c)


class RateTable(_Grid):
    """A factor over current and temperature."""

    c_rate: Axis = (0.0,)
    """Current over capacity, positive when charging."""

    @model_validator(mode="after")
    def _is_well_formed(self) -> Self:
        self._check_shape("c_rate", self.c_rate)
        if self.lowest <= 0:
            raise ValueError(f"values must be above 0, got {self.lowest:g}")
        return self

    def sample(self, c_rate: Floats, temperature_c: Floats) -> Floats:
        """The values on another grid, (temperatures, rates)."""
        return self._sample(self.c_rate, c_rate, temperature_c)


def constant(value: float) -> Table:
    return Table(values=((value,),))
