"""All that the kernels remember about a pack, as records with named fields, and its checkpoint."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats, State
from pack_manager import onset
from pack_manager.kalman import STATES
from pack_manager.life_cycle import KINDS, SLOT

Record = Any
"""One entry of a record array. Its fields are attributes, compiled or not."""
Records = NDArray[Any]
UNKNOWN = math.nan

CELL = {
    # The latest of each signal.
    "raw_v": UNKNOWN,  # as it came
    "raw_c": UNKNOWN,
    "voltage_v": UNKNOWN,  # the last valid one
    "temperature_c": UNKNOWN,
    "level_v": UNKNOWN,  # the voltage less the overpotential at the moment it was read
    "level_s": -math.inf,
    "usable": 0.0,  # recent and believed
    "soc": UNKNOWN,  # as published
    "soc_sigma": UNKNOWN,
    "agent_soc": UNKNOWN,
    "agent_sigma": UNKNOWN,
    "model_voltage_v": UNKNOWN,
    # The health of its sensors.
    "silent_s": 0.0,
    "interval_s": 0.0,
    "probe_silent_s": 0.0,
    "sensor": 0.0,  # the cause of a fault, or 0
    "impossible_rows": 0.0,
    "unchanged_s": 0.0,
    "changed_drop_v": 0.0,  # the pack's overpotential, throughput and voltage when the reading last changed
    "changed_charge": 0.0,
    "changed_mean_v": 0.0,
    "overdue_s": 0.0,  # since the reading should have changed
    # Sums over the open window.
    "rows": 0.0,
    "sum_v": 0.0,
    "sum_apart_v": 0.0,
    "sum_apart_v2": 0.0,
    "bled": 0.0,
    # The comparison with the centre.
    "compared": 0.0,  # windows so far
    "surprise": 0.0,
    "misfit_v": 0.0,
    "misfit_squared": 0.0,  # the recent mean, which is at most 1 if the model is as good as assumed
    "leaked": 0.0,  # SOC, since the leak became apparent
    "leaking_days": 0.0,
    "may_be_bled": 0.0,  # by a balancer that sends no flags
    "warmer_c": 0.0,  # than the centre, under load
    "nearest": 1.0,
    "in_spread": 0.0,  # compared, and named by no finding
    "agent_lead": 0.0,  # the agent's SOC less the median agent's
}

PACK = {
    "time_s": UNKNOWN,
    "interval_s": 0.0,
    "raw_a": UNKNOWN,
    "current_a": UNKNOWN,
    "current_s": -math.inf,
    "mean_current_a": 0.0,
    "current_silent_s": 0.0,
    "measured_v": UNKNOWN,  # across the string
    "measured_s": -math.inf,
    "mismatch_v": 0.0,
    "bms_soc": UNKNOWN,
    "mean_v": UNKNOWN,
    "has_balancing_flags": 0.0,
    "has_probes": 0.0,  # cells have shown different temperatures
    "limits_busy": 0.0,  # a limit alert is open or pending
    "sensors_busy": 0.0,
    "glitches": 0.0,
    "glitch_s": -math.inf,
    "glitch_v": UNKNOWN,
    # The model, run on the current alone.
    "charge": 0.0,  # counted, in nominal capacities
    "loaded_charge": 0.0,  # likewise, leaving out currents that may be sensor offset
    "drop_v": 0.0,
    "hysteresis": 0.0,
    "temperature_c": 25.0,
    "slope_v": 0.0,
    "ohmic_ohm": 0.0,
    # The vote on the current's sign.
    "anchor_v": UNKNOWN,
    "anchor_drop_v": 0.0,
    "anchor_charge": 0.0,
    "sign_agrees": 0.0,
    "sign_disagrees": 0.0,
    "reversed": 0.0,
    # Sums over the open window.
    "window": UNKNOWN,
    "rows": 0.0,
    "sum_time_s": 0.0,
    "sum_current_a": 0.0,
    "sum_drop_v": 0.0,
    "sum_mean_v": 0.0,
    "sum_mean_v2": 0.0,
    "sum_drop_v2": 0.0,
    "sum_drop_mean_v2": 0.0,
    "sum_drop_current_w": 0.0,
    "sum_charge": 0.0,
    "sum_hysteresis": 0.0,
    "uncounted_s": 0.0,  # time over which charge was not counted
    # The last closed window.
    "closed_s": UNKNOWN,
    "closed_charge": 0.0,
    "closed_drop_v": 0.0,
    "centre_soc": UNKNOWN,
    "place_soc": UNKNOWN,  # where on the OCV curve its voltage puts the centre
    "place_sigma": UNKNOWN,
    "misfit_v": 0.0,
    "misfit_squared": 0.0,
    "windows": 0.0,
    "usual_drop_v": 0.0,
    "top_soc": 0.0,
    "moved": 0.0,  # recent SOC travel
    "soc_low": math.inf,  # the range over which cells were compared
    "soc_high": -math.inf,
    "travelled": 0.0,  # in both directions
}


def records(fields: dict[str, float], shape: int | tuple[int, ...]) -> Records:
    dtype = np.dtype((np.record, [(name, np.float64) for name in fields]))
    return np.full(shape, np.array(tuple(fields.values()), dtype), dtype)


class Memory(NamedTuple):
    """In `x`, `P` and `slots`, the entry after the last cell's belongs to the pack."""

    pack: Records
    cells: Records
    pair_a: Floats
    x: Floats
    P: Floats
    guesses: Floats
    slots: Records
    """(kinds, cells + 1)"""

    @classmethod
    def blank(cls, series: int, pairs: int) -> "Memory":
        return cls(
            records(PACK, 1),
            records(CELL, series),
            np.zeros(pairs),
            np.zeros((series + 1, STATES)),
            np.zeros((series + 1, STATES, STATES)),
            np.zeros((series, onset.GUESSES, onset.COLUMNS)),
            records(SLOT, (len(KINDS), series + 1)),
        )

    def unlearned(self, blank: "Memory") -> "Memory":
        """`blank`, with what of this memory holds under any cell model: readings and open alerts."""
        for name in (
            "time_s",
            "interval_s",
            "has_balancing_flags",
            "has_probes",
            "mismatch_v",
            "glitches",
            "glitch_s",
        ):
            blank.pack[name] = self.pack[name]
        for name in ("raw_v", "raw_c", "voltage_v", "temperature_c", "silent_s", "interval_s"):
            blank.cells[name] = self.cells[name]
        blank.slots["open"] = self.slots["open"]
        blank.pack["limits_busy"] = blank.pack["sensors_busy"] = 1.0
        return blank


_ROW, _COLUMN = np.triu_indices(STATES)


def numbers(array: Records) -> Floats:
    """A view of records as a table with a column per field."""
    return array.view(np.float64).reshape(array.size, -1)


def save(memory: Memory) -> State:
    slots = numbers(memory.slots)
    busy = np.flatnonzero(slots.any(axis=1))
    return {
        "pack": numbers(memory.pack).copy(),
        "cells": numbers(memory.cells).copy(),
        "pair_a": memory.pair_a.copy(),
        "x": memory.x.copy(),
        "covariance": memory.P[:, _ROW, _COLUMN],
        "guesses": memory.guesses.copy(),
        "slot_index": busy,
        "slots": slots[busy],
    }


def load(state: State, series: int) -> Memory:
    memory = Memory.blank(series, len(state["pair_a"]))
    for name in ("pack", "cells"):
        table = numbers(getattr(memory, name))
        table[:] = state[name].reshape(table.shape)
    memory.pair_a[:], memory.x[:], memory.guesses[:] = state["pair_a"], state["x"], state["guesses"]
    memory.P[:, _ROW, _COLUMN] = memory.P[:, _COLUMN, _ROW] = state["covariance"]
    numbers(memory.slots)[state["slot_index"]] = state["slots"]
    return memory
