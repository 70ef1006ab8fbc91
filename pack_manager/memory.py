"""All that the kernels remember about a pack, as records with named fields."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats
from pack_manager.alerts.life_cycle import FINE, KINDS, SLOT, UNSURE
from pack_manager.health import onset
from pack_manager.health.kalman import STATES

Record = Any
"""One entry of a record array. Its fields are attributes, compiled or not."""
Records = NDArray[Any]
UNKNOWN = math.nan
COARSEST_STEP_V = 0.02
"""No BMS is taken to read in larger steps."""

CELL = {
    # The latest of each signal.
    "raw_v": UNKNOWN,  # as it came
    "raw_c": UNKNOWN,
    "earlier_v": UNKNOWN,  # the reading before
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
    "loose_wire": 0.0,  # between it and the next
    "impossible_rows": 0.0,
    "unchanged_s": 0.0,
    "changed_overpotential_v": 0.0,  # of the pack, as the next two, when the reading last changed
    "changed_charge": 0.0,
    "changed_mean_v": 0.0,
    "overdue_s": 0.0,  # since the reading should have changed
    # Sums over the open window.
    "rows": 0.0,
    "sum_v": 0.0,
    "sum_apart_v": 0.0,
    "sum_apart_v2": 0.0,
    "bled": 0.0,
    # The comparison with the reference cell.
    "compared": 0.0,  # windows so far
    "steady_soc": UNKNOWN,  # where its voltage puts it, without jitter
    "surprise": 0.0,
    "error_v": 0.0,  # the sigma of the model's error
    "slope_v": 0.0,  # of the curve where it was last measured
    "top_ceiling": math.inf,  # it stayed at least this far below the reference when that was last full
    "error_square": 0.0,  # the recent mean of MODEL_ERROR squared: at most 1 if the model is as assumed
    "unseen_windows": 0.0,  # until a step is no longer put down to the last gap
    "days_since_step": math.inf,
    "warmer_c": 0.0,  # than the reference, under load
    "nearest": 0.0,  # the least SOC offset that it has lately had
    "agent_lead": 0.0,  # the agent's SOC less the median agent's
    # How it stands against the median cell, in volts and in the least SOC that they can mean.
    "stood": 0.0,  # windows so far
    "apart_v": 0.0,  # of late
    "apart_soc": 0.0,
    "bottom_apart_v": 0.0,  # when the pack was at its lowest
    "bottom_apart_soc": 0.0,
    "top_apart_v": 0.0,
    "top_apart_soc": 0.0,
    "ground": 0.0,  # on which it is suspected, or 0
    # Its health, as `explain` reads it off the filter.
    "offset": 0.0,
    "offset_sigma": math.inf,
    "top_offset": 0.0,
    "top_sigma": math.inf,
    "imbalance": 0.0,  # the least offset between empty and full, which is what balancing would cure
    "loss": 0.0,  # of capacity
    "loss_sigma": math.inf,
    "loss_resolution": math.inf,  # the sigma of the data alone, had the cell been taken for faulty
    "rise": 0.0,  # of resistance
    "rise_sigma": math.inf,
    # What the diagnoses keep.
    "leaked": 0.0,  # SOC, since the leak became apparent
    "may_be_bled": 0.0,  # by a balancer that sends no flags
    "highest_level": -math.inf,  # of its offset at half charge
    "level_sigma": math.inf,
    "sunk": 0.0,  # below that
    "in_spread": 0.0,  # compared, and named by no finding
}

PACK = {
    "time_s": UNKNOWN,
    "interval_s": 0.0,
    "raw_a": UNKNOWN,
    "current_a": UNKNOWN,
    "current_s": -math.inf,
    "tapering": 0.0,
    "mean_current_a": 0.0,
    "current_silent_s": 0.0,
    "measured_v": UNKNOWN,  # across the string
    "measured_s": -math.inf,
    "mismatch_v": 0.0,
    "bms_soc": UNKNOWN,
    "impossible_soc": UNKNOWN,  # what the BMS sends instead
    "mean_v": UNKNOWN,
    "step_v": COARSEST_STEP_V,  # the finest in which a cell's reading has changed
    "has_balancing_flags": 0.0,
    "has_probes": 0.0,  # cells have shown different temperatures
    "coldest_c": UNKNOWN,  # the limit that holds at present
    "limits_busy": 0.0,  # a limit alert is open or pending
    "sensors_busy": 0.0,
    "glitches": 0.0,
    "glitch_s": -math.inf,
    "glitch_v": UNKNOWN,
    # The model, run on the current alone.
    "charge": 0.0,  # counted, in capacities
    "loaded_charge": 0.0,  # likewise, leaving out currents that may be sensor offset
    "overpotential_v": 0.0,
    "diffusing": 0.0,
    "hysteresis": 0.0,
    "temperature_c": 25.0,
    "slope_v": 0.0,
    "ohmic_ohm": 0.0,
    # The flaw of all the data, if any.
    "flaw": 0.0,
    "spoilt_s": math.inf,  # from when the learner has had flawed rows that it is yet to drop
    # The vote on the current's sign.
    "vote_v": UNKNOWN,  # at the last vote, as the next two
    "vote_overpotential_v": 0.0,
    "vote_charge": 0.0,
    "sign_score": 0.0,
    "sign_right_s": -math.inf,
    "reversed": 0.0,
    # A current that sticks.
    "current_changed_s": UNKNOWN,
    "steady_high_v": UNKNOWN,  # since then
    "steady_low_v": UNKNOWN,
    "stuck_v": 0.0,  # the move that the current cannot explain
    # A current that drops out, or has a dead band.
    "stepped_a": UNKNOWN,  # in the last row that had a current
    "stepped_v": UNKNOWN,
    "steps": 0.0,  # of the current, with the sums of a regression of the voltage's steps on them
    "steps_av": 0.0,
    "steps_a2": 0.0,
    "steps_v2": 0.0,
    "zero_rows": 0.0,
    "before_zero_a": 0.0,
    "dropouts": 0.0,
    "dropouts_s": -math.inf,
    "drops_out": 0.0,
    "least_a": math.inf,
    "step_a": math.inf,
    "edge_crossings": 0.0,
    # A link that freezes, or carries two packs.
    "flickers": 0.0,  # of late
    "repeated_s": 0.0,
    "renewed_s": -math.inf,
    "is_frozen": 0.0,
    "earlier_a": UNKNOWN,  # in the last row but one
    "jumped_overpotential_v": 0.0,
    "returning": 0.0,  # the fraction of recent rows that are like the last but one
    "unmixed_s": -math.inf,
    "is_mixed": 0.0,
    # Sums over the open window.
    "window": UNKNOWN,
    "rows": 0.0,
    "sum_time_s": 0.0,
    "sum_current_a": 0.0,
    "sum_overpotential_v": 0.0,
    "sum_diffusing": 0.0,
    "sum_charge": 0.0,
    "sum_loaded_charge": 0.0,
    "sum_hysteresis": 0.0,
    "uncounted_s": 0.0,  # time over which charge was not counted
    # The last closed window.
    "closed_s": UNKNOWN,
    "closed_charge": 0.0,
    "closed_overpotential_v": 0.0,
    "closed_level_v": UNKNOWN,
    "kept": 0.0,  # of the model's error, since the window before
    "moved": 0.0,  # recent SOC travel
    # The reference cell.
    "reference_soc": UNKNOWN,
    "place_soc": UNKNOWN,  # where on the OCV curve its voltage puts it
    "steady_soc": UNKNOWN,  # likewise, without jitter
    "place_sigma": UNKNOWN,
    "place_miss_v": 0.0,
    "branch_sigma": 1.0,  # of the hysteresis
    "soc_low": math.inf,  # the range over which cells were compared
    "soc_high": -math.inf,
    "resistance_scale": 1.0,  # against the model's
    "resistance_variance": 0.0,
    # The evidence for the verdict.
    "stood_rows": 0.0,
    "may_be_full_lfp": 0.0,
    "bottom_v": UNKNOWN,  # the median cell's lowest voltage of late
    "top_v": UNKNOWN,
    "balance_is_clear": 0.0,  # the data would have shown such a fault in any cell, and shows none
    "capacity_is_clear": 0.0,
    "resistance_is_clear": 0.0,
    "leak_is_clear": 0.0,
    # What the learner has found.
    "model_fails": 0.0,
    "chemistry_is_open": 0.0,
    "size_is_known": 1.0,
    "nameplate_standing": 0.0,  # see learning/nameplate.py
    "capacity_ah": UNKNOWN,
    "capacity_sigma": UNKNOWN,  # as a fraction
}


def records(fields: dict[str, float], shape: int | tuple[int, ...]) -> Records:
    array = np.empty(shape, _dtype_of(tuple(fields)))
    numbers(array)[:] = tuple(fields.values())
    return array


@cache
def _dtype_of(names: tuple[str, ...]) -> np.dtype[Any]:
    """One object for all packs: numba would compare an equal one field by field, at each call of a kernel."""
    return np.dtype((np.record, [(name, np.float64) for name in names]))


class Memory(NamedTuple):
    """In `slots`, the entry after the last cell's belongs to the pack."""

    pack: Records
    cells: Records
    pair_a: Floats
    x: Floats
    P: Floats
    onsets: Floats
    slots: Records
    """(kinds, cells + 1)"""

    @classmethod
    def blank(cls, series: int, pairs: int) -> "Memory":
        return cls(
            records(PACK, 1),
            records(CELL, series),
            np.zeros(pairs),
            np.zeros((series, STATES)),
            np.zeros((series, STATES, STATES)),
            np.zeros((series, onset.HYPOTHESES, onset.COLUMNS)),
            records(SLOT, (len(KINDS), series + 1)),
        )

    def forget(self, cell: int) -> None:
        """All that the comparison has learned of one cell, counted from 0, and its alerts."""
        blank = Memory.blank(1, 0)
        for name in list(CELL)[list(CELL).index("compared") :]:
            self.cells[name][cell] = blank.cells[name][0]
        for name in PACK:
            if name.endswith("_is_clear"):
                self.pack[name] = 0.0
        self.slots[:, cell], self.onsets[cell] = blank.slots[:, 0], 0.0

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
        blank.hold_open(self.slots["open"])
        return blank

    def hold_open(self, levels: Floats) -> None:
        """Open alerts that this memory has no evidence for. They stay until the data refutes them."""
        self.slots["open"] = levels
        self.slots["seen"][levels > FINE] = UNSURE
        self.pack["limits_busy"] = self.pack["sensors_busy"] = 1.0


def numbers(array: Records) -> Floats:
    """A view of records as a table with a column per field."""
    return array.view(np.float64).reshape(array.size, array.itemsize // 8)
