"""What a pack is made of, and how it is judged."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from gateway.config.section import Section
from pack_manager.thresholds import Thresholds

AUTO = "auto"
LAYOUT = re.compile(r"([1-9]\d*)s(?:([1-9]\d*)p)?", re.IGNORECASE)


class PackSettings(Section):
    """The cell, the topology and the estimator."""

    cell: str = AUTO
    """A chemistry (nmc, nca, lfp, lto, sodium-ion) or a cell file. auto tells it from the voltages."""
    capacity_ah: Annotated[float, Field(gt=0)] | None = None
    """The nameplate capacity of one cell. Without it the size is learned, and health is unknown."""
    learn: bool = True
    """Learn the cell's capacity, voltage curve and resistance from the pack's own data."""
    parallel: Annotated[int, Field(ge=1)] | None = None
    """Cells in parallel; 1 unless the layout says otherwise."""
    layout: str | None = None
    """Pins the cells in series and in parallel, as in 41s2p. Without it the data gives the series count."""
    estimator: Literal["ekf", "plain-ekf", "ukf", "aekf", "pi", "rbf-ekf", "coulomb"] | None = None
    """How SOC is estimated; ekf unless the cell file names another."""
    initial_soc: Annotated[float, Field(ge=0, le=1)] | None = None
    """A guess at the first SOC, 0..1. The voltage overrules it."""
    thresholds: Thresholds = Field(default_factory=Thresholds)
    """When alerts are raised."""

    @field_validator("layout")
    @classmethod
    def _layout_is_readable(cls, layout: str | None) -> str | None:
        if layout is not None and not LAYOUT.fullmatch(layout):
            raise ValueError("must look like 41s2p or 16s")
        return layout

    @model_validator(mode="after")
    def _layout_agrees_with_parallel(self) -> Self:
        if self.parallel not in (None, self.cells_in_parallel):
            raise ValueError(f"layout {self.layout} contradicts parallel = {self.parallel}; drop one")
        return self

    @property
    def cells_in_series(self) -> int | None:
        return self._layout_count(1)

    @property
    def cells_in_parallel(self) -> int:
        return self._layout_count(2) or self.parallel or 1

    def _layout_count(self, group: int) -> int | None:
        match = LAYOUT.fullmatch(self.layout or "")
        return int(match[group]) if match and match[group] else None
