"""Shares in a checkpoint or a journal entry: three arrays, however many there are."""

import math
from collections.abc import Iterable

import numpy as np

from cell_agent.estimates import Estimates
from cell_agent.samples import Samples, State
from gateway.wire.estimates import ESTIMATE_KEYS, SAMPLE_KEYS, STRING_COLUMNS, Share

COLUMNS = [*SAMPLE_KEYS, *ESTIMATE_KEYS]
"""Saved by position, so new ones go at the end."""


def save_shares(name: str, shares: Iterable[Share]) -> State:
    heads, capacities_ah, numbers = [], [], [np.empty(0)]
    for share in shares:
        columns = [getattr(share.samples if c in SAMPLE_KEYS else share.estimates, c) for c in COLUMNS]
        present = sum(1 << place for place, column in enumerate(columns) if column is not None)
        completes = -1 if share.completes is None else share.completes
        heads.append(
            [share.first_cell, share.series, share.row, completes, present, *share.estimates.soc.shape]
        )
        capacities_ah.append(share.capacity_ah or 0.0)
        numbers += [column.ravel() for column in columns if column is not None]
    return {
        f"{name}.heads": np.array(heads, np.int64),
        f"{name}.capacities_ah": np.array(capacities_ah),
        f"{name}.numbers": np.concatenate(numbers),
    }


def load_shares(name: str, state: State) -> list[Share]:
    """Empty if the state has none of that name."""
    if f"{name}.heads" not in state:
        return []
    shares, numbers = [], state[f"{name}.numbers"]
    for head, capacity_ah in zip(
        state[f"{name}.heads"].tolist(), state[f"{name}.capacities_ah"], strict=True
    ):
        first_cell, series, row, completes, present, rows, cells = head
        columns = {}
        for place, column in enumerate(COLUMNS):
            if present >> place & 1:
                shape = (rows,) if column in STRING_COLUMNS else (rows, cells)
                columns[column], numbers = (
                    numbers[: math.prod(shape)].reshape(shape),
                    numbers[math.prod(shape) :],
                )
        columns["reading"] = columns["reading"].astype(np.uint8)
        estimates = Estimates(**{column: columns.pop(column) for column in ESTIMATE_KEYS})
        extras = float(capacity_ah) or None, None if completes < 0 else completes
        shares.append(Share(first_cell, series, row, Samples(**columns), estimates, *extras))
    return shares
