"""The parts of a checkpoint or a journal entry, which is one flat table of named arrays."""

import math
from collections.abc import Iterable

import numpy as np

from cell_agent.samples import State, nested, within
from gateway.wire.columns import KEYS, blocks_of, columns_of, shape_of
from gateway.wire.estimates import AgentBlock


def save_blocks(prefix: str, blocks: Iterable[AgentBlock]) -> State:
    """As three arrays, however many there are."""
    heads, capacities_ah, numbers = [], [], [np.empty(0)]
    for block in blocks:
        columns = columns_of(block.samples, block.estimates)
        present = sum(1 << place for place, name in enumerate(KEYS) if name in columns)
        completes = -1 if block.completes is None else block.completes
        heads.append([block.first_cell, block.series, block.row, completes, present, *columns["soc"].shape])
        capacities_ah.append(block.capacity_ah or 0.0)
        numbers += [columns[name].ravel() for name in KEYS if name in columns]
    state = {"heads": np.array(heads, np.int64), "capacities_ah": np.array(capacities_ah)}
    return nested(prefix, state | {"numbers": np.concatenate(numbers)})


def load_blocks(state: State, prefix: str) -> list[AgentBlock]:
    if not (saved := within(state, prefix)):
        return []
    blocks, numbers = [], saved["numbers"]
    for head, capacity_ah in zip(saved["heads"].tolist(), saved["capacities_ah"].tolist(), strict=True):
        first_cell, series, row, completes, present, rows, cells = head
        columns = {}
        for place, name in enumerate(KEYS):
            if present >> place & 1:
                size = math.prod(shape := shape_of(name, rows, cells))
                columns[name], numbers = numbers[:size].reshape(shape), numbers[size:]
        columns["reading"] = columns["reading"].astype(np.uint8)
        extras = capacity_ah or None, None if completes < 0 else completes
        blocks.append(AgentBlock(first_cell, series, row, *blocks_of(columns), *extras))
    return blocks
