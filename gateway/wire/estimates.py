"""The estimates message, as docs/topics.md describes it: what an agent tells its manager.

Numbers are written in full, so that the manager computes the very same results as `packwatch run`.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json, to_json

from cell_agent.estimates import Estimates, Reading
from cell_agent.samples import Samples
from gateway.errors import InputError
from gateway.wire.columns import KEYS, blocks_of, columns_of, shape_of
from gateway.wire.events import Time

VERSION = 1
READINGS_PER_MESSAGE = 1200
"""Which keeps a message below 250 kB, and so below the limits that brokers have by default."""

Column = Annotated[list[float | None], Field(fail_fast=True)]
Table = Annotated[list[Column], Field(fail_fast=True)]
Verdicts = Annotated[list[Annotated[int, Field(ge=0, le=int(max(Reading)))]], Field(fail_fast=True)]


@dataclass(frozen=True, slots=True, eq=False)
class AgentBlock:
    """Some rows of one agent's cells: what was measured, and what it made of that."""

    first_cell: int
    """Counted from 1."""
    series: int
    """The cells of the whole pack."""
    row: int
    """How many rows the agent had worked through before these."""
    samples: Samples
    estimates: Estimates
    capacity_ah: float | None = None
    """Of the agent's cell model."""
    completes: int | None = None
    """The CRC-32 of the last sample message, if these rows are the end of it."""

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def last_cell(self) -> int:
        return self.first_cell + self.samples.cells - 1

    def rows(self, start: int, stop: int) -> Self:
        rows = slice(start, stop)
        completes = self.completes if stop >= len(self) else None
        samples, estimates = self.samples[rows], self.estimates[rows]
        return replace(self, row=self.row + start, samples=samples, estimates=estimates, completes=completes)

    def pieces(self) -> list[Self]:
        """Each small enough for one message."""
        rows = max(READINGS_PER_MESSAGE // (self.samples.cells + 1), 1)
        return [self.rows(start, start + rows) for start in range(0, len(self) or 1, rows)]


class _Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    type: Literal["estimates"]
    first_cell: int = Field(ge=1)
    last_cell: int
    series: int
    row: int = Field(ge=0, lt=2**53)
    capacity_ah: float | None = None
    completes: int | None = Field(default=None, ge=0, lt=2**32)
    time: list[Time] = Field(fail_fast=True)
    current_a: Column
    pack_voltage_v: Column | None = None
    bms_soc: Column | None = None
    voltages_v: Table
    temperatures_c: Table
    reading_currents_a: Table | None = None
    balancing: Table | None = None
    soc: Table
    soc_sigma: Table
    model_voltages_v: Table
    overpotentials_v: Table
    readings: list[Verdicts] = Field(fail_fast=True)


def encode_block(block: AgentBlock) -> bytes:
    message: dict[str, Any] = {"version": VERSION, "type": "estimates"}
    for key in ("first_cell", "last_cell", "series", "row", "capacity_ah", "completes"):
        message[key] = getattr(block, key)
    for name, column in columns_of(block.samples, block.estimates).items():
        message[KEYS[name]] = column.tolist()
    return to_json(message, inf_nan_mode="null")


def decode_block(payload: bytes, max_cells: int) -> AgentBlock:
    """Raises `InputError`. Unknown keys are ignored."""
    try:
        return _block(_validated(payload), max_cells)
    except ValidationError as error:
        problem = error.errors()[0]
        reason = f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
    except ValueError as error:
        reason = str(error)
    raise InputError(f"not an agent's estimates: {reason:.200}")


def _validated(payload: bytes) -> _Message:
    content = from_json(payload)
    if not isinstance(content, dict):
        raise ValueError("it is no JSON object")
    if content.get("version") != VERSION:
        raise ValueError(f"it has version {content.get('version')!r:.20}, and this release reads {VERSION}")
    return _Message.model_validate(content)


def _block(message: _Message, max_cells: int) -> AgentBlock:
    first, last, series, rows = message.first_cell, message.last_cell, message.series, len(message.time)
    if not first <= last <= series:
        raise ValueError(f"a pack of {series} cells has no cells {first}-{last}")
    if series > max_cells:
        raise ValueError(f"its pack has {series} cells, and --max-cells is {max_cells}")

    columns = {}
    for name, key in KEYS.items():
        if (values := getattr(message, key)) is not None:
            shape = shape_of(name, rows, last - first + 1)
            if len(values) != rows or (len(shape) == 2 and any(len(row) != shape[1] for row in values)):
                raise ValueError(f"{key} must hold {' by '.join(map(str, shape))} values")
            columns[name] = np.array(values, np.uint8 if name == "reading" else float).reshape(shape)
    return AgentBlock(first, series, message.row, *blocks_of(columns), message.capacity_ah, message.completes)
