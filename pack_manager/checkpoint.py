"""Saves a pack's memory with the name of every field, so that a release may add or drop fields."""

from collections.abc import Iterable

import numpy as np

from cell_agent.samples import Floats, State
from pack_manager.alerts.life_cycle import KINDS
from pack_manager.health import kalman
from pack_manager.memory import Memory, Records, numbers

STATE_NAMES = (
    "top_offset",
    "inverse_capacity",
    "lost_lithium",
    "leak",
    "ohmic",
    "polarisation",
    "bias",
    "model_error",
)


def save(memory: Memory) -> State:
    slots, upper = numbers(memory.slots), np.triu_indices(kalman.STATES)
    busy = np.flatnonzero(
        sum(np.abs(memory.slots[name]) for name in ("open", "seen", "pending", "remembered_s"))
    )
    return {
        "pack": numbers(memory.pack).copy(),
        "pack_names": _text(memory.pack.dtype.names or ()),
        "cells": numbers(memory.cells).copy(),
        "cell_names": _text(memory.cells.dtype.names or ()),
        "pair_a": memory.pair_a.copy(),
        "x": memory.x.copy(),
        "covariance": memory.P[:, upper[0], upper[1]],
        "state_names": _text(STATE_NAMES),
        "onsets": memory.onsets.copy(),
        "slot_index": busy,
        "slots": slots[busy],
        "slot_names": _text(memory.slots.dtype.names or ()),
        "kinds": _text(KINDS),
    }


def load(state: State) -> Memory:
    """What the checkpoint lacks starts as it does in a new pack."""
    series = len(state["cells"])
    memory = Memory.blank(series, len(state["pair_a"]))
    _fill(memory.pack, state["pack"], state["pack_names"])
    _fill(memory.cells, state["cells"], state["cell_names"])
    memory.pair_a[:] = state["pair_a"]

    saved = _words(state["state_names"])
    P, upper = np.empty((series, len(saved), len(saved))), np.triu_indices(len(saved))
    P[:, upper[0], upper[1]] = P[:, upper[1], upper[0]] = state["covariance"]
    moves = np.array(STATE_NAMES)[:, None] == saved
    memory.x[:] = state["x"].reshape(series, len(saved)) @ moves.T
    memory.P[:] = moves @ P @ moves.T + np.diag(np.square(kalman.PRIOR_SIGMA) * ~moves.any(axis=1))
    if tuple(saved) == STATE_NAMES:
        memory.onsets[:] = state["onsets"]

    slots = memory.slots.ravel()[: len(state["slots"])].copy()
    _fill(slots, state["slots"], state["slot_names"])
    kinds, cells = np.divmod(state["slot_index"], series + 1)
    memory.slots[np.array([KINDS.index(kind) for kind in _words(state["kinds"])])[kinds], cells] = slots
    return memory


def _text(words: Iterable[str]) -> np.ndarray:
    return np.frombuffer(" ".join(words).encode(), np.uint8)


def _words(text: np.ndarray) -> list[str]:
    return text.tobytes().decode().split()


def _fill(array: Records, table: Floats, saved_names: np.ndarray) -> None:
    saved = _words(saved_names)
    for name, column in zip(saved, table.reshape(len(array), len(saved)).T, strict=True):
        if name in (array.dtype.names or ()):
            array[name] = column
