"""Judges test data: what is wrong with it, and what it cannot tell."""

import numpy as np

from cell_agent.errors import CellModelError
from cell_agent.identification.anchoring import stretches
from cell_agent.identification.traces import Rows, Trace, counted_soc
from cell_agent.parameters import Limits
from cell_agent.samples import Floats
from cell_agent.screening import ASSUMED_TEMPERATURE_C
from cell_agent.tables import Table

STEP_C_RATE = 0.2
CONTRADICTING_SOC = 0.025
CONTRADICTING_MISFIT = 2.0
MOST_CAPACITIES, DRIFT_FREE_CAPACITIES = 1.25, 8.0
LEAST_SOC_SPAN = 0.05
PLACED_BEYOND_SOC = 0.15

USUAL_LIMITS_V = {(3.15, 3.45): (2.0, 3.65), (3.45, 4.0): (2.5, 4.25)}
"""By the OCV at half charge: iron phosphate, and the layered oxides."""
LIMIT_MARGIN_V = 0.05


def check_current(trace: Trace, capacity_ah: float) -> None:
    """Refuse a log whose current has the wrong sign, or does not fit the capacity."""
    counted = counted_soc(trace, capacity_ah)
    span = max(_widest_swing(counted[rows]) for rows in stretches(trace))
    if span > MOST_CAPACITIES:
        raise CellModelError(
            f"{trace.name}: the log moves {span * capacity_ah:.4g} Ah, far more than --capacity-ah "
            f"{capacity_ah:g}; check that, and the unit of the current"
        )
    step_a, step_v = _steps(trace, capacity_ah)
    if len(step_a) >= 3:
        backwards = bool(np.median(step_v / step_a) < 0)
    else:
        rise = np.mean((counted - counted.mean()) * trace.voltage_v)
        backwards = span > LEAST_SOC_SPAN and bool(rise < 0)
    if backwards:
        raise CellModelError(
            f"{trace.name}: the voltage falls when the current says charge; "
            "give the other sign with --current-positive"
        )
    if np.isfinite(trace.soc[0]):
        longest = max(stretches(trace), key=lambda rows: float(np.ptp(trace.soc[rows])))
        swing, counted_swing = float(np.ptp(trace.soc[longest])), float(np.ptp(counted[longest]))
        if swing > 0.3 and counted_swing < swing / 2:
            raise CellModelError(
                f"{trace.name}: by its soc_ref the cell holds {capacity_ah * counted_swing / swing:.4g} Ah, "
                f"far less than --capacity-ah {capacity_ah:g}; check that, and the unit of the current"
            )


def _widest_swing(counted: Floats) -> float:
    """Within a few cycles, since the count drifts over many."""
    pieces = np.cumsum(np.abs(np.diff(counted, prepend=counted[0]))) // DRIFT_FREE_CAPACITIES
    return max(float(np.ptp(piece)) for piece in np.split(counted, np.flatnonzero(np.diff(pieces)) + 1))


def check_span(traces: list[Trace], capacity_ah: float) -> None:
    span = float(np.ptp(np.concatenate([trace.soc for trace in traces])))
    if span < LEAST_SOC_SPAN:
        raise CellModelError(
            f"the logs cover only {100 * span:.1f} % of --capacity-ah {capacity_ah:g}, too little for an OCV "
            "curve; add a full discharge, or check the capacity and the unit of the current"
        )


def step_resistance(traces: list[Trace], capacity_ah: float) -> float | None:
    """The median resistance over steps of the current, if there are any."""
    step_a, step_v = np.concatenate([_steps(trace, capacity_ah) for trace in traces], axis=1)
    ohms = (step_v / step_a)[step_v / step_a > 0]
    return float(np.median(ohms)) if len(ohms) >= 3 else None


def _steps(trace: Trace, capacity_ah: float) -> tuple[Floats, Floats]:
    step_a, step_v = np.diff(trace.current_a), np.diff(trace.voltage_v)
    steps = (np.abs(step_a) > STEP_C_RATE * capacity_ah) & ~trace.gap[1:]
    return step_a[steps], step_v[steps]


def contradictions(name: str, soc_shift: float, misfit: float) -> list[str]:
    found = []
    if soc_shift > CONTRADICTING_SOC:
        found.append(
            f"{name} contradicts the other logs: its SOC is off by up to {100 * soc_shift:.1f} points. "
            "The fit corrected for that. Check its charge counter, and whether the cell had aged."
        )
    if misfit > CONTRADICTING_MISFIT:
        found.append(
            f"{name} contradicts the other logs: its voltage error is {misfit:.1f} times the usual one. "
            "The fit gave it less weight. It may be another cell or wiring, or conditions that the model "
            "cannot follow."
        )
    return found


def check_placed(adrift: list[Trace], known: Rows) -> list[str]:
    """Voltage can place a log only where another has shown the OCV."""
    low, high = known.soc.min(), known.soc.max()
    return [
        f"The SOC of {trace.name} is a guess: it goes beyond the {100 * low:.0f} to {100 * high:.0f} % that "
        "could be counted from full. Add a soc_ref column, or a full discharge without gaps."
        for trace in adrift
        if trace.soc.min() < low - PLACED_BEYOND_SOC or trace.soc.max() > high + PLACED_BEYOND_SOC
    ]


def shows_hysteresis(rows: Rows) -> bool:
    charged, discharged = rows.hysteresis[rows.soc < 0.8] > 0.5, rows.hysteresis[rows.soc > 0.2] < -0.5
    return bool(charged.any() and discharged.any())


def blind_spots(traces: list[Trace], rows: Rows, capacity_ah: float, has_steps: bool) -> list[str]:
    notes = []
    lowest, highest = rows.soc.min(), rows.soc.max()
    if lowest > 0.05 or highest < 0.95:
        notes.append(
            f"The logs cover SOC {100 * max(lowest, 0):.0f} to {100 * min(highest, 1):.0f} %. Beyond that "
            "the OCV is a guess: add a slow test from full to empty, or check --capacity-ah."
        )
    if highest > 1.05:
        notes.append(f"The logs go {100 * highest - 100:.0f} points above full: check the charge counter.")
    if lowest < -0.02:
        notes.append(f"The logs go {-100 * lowest:.0f} points below empty: is --capacity-ah too low?")
    if unmeasured := [trace.name for trace in traces if not trace.has_temperature]:
        notes.append(f"No temperature in {', '.join(unmeasured)}: {ASSUMED_TEMPERATURE_C:g} °C is assumed.")
    coldest, warmest = np.quantile(rows.temperature_c, [0.002, 0.998])
    if coldest > 5 or warmest < 35:
        span = f"only {round(coldest)}" if warmest - coldest < 2 else f"{round(coldest)} to {round(warmest)}"
        notes.append(
            f"The logs cover {span} °C. Beyond that, resistance follows a typical "
            "Arrhenius law, and the filter trusts it less."
        )
    if not has_steps:
        notes.append("The current has no steps, so the resistances are a guess: add pulses or a drive cycle.")
    if not shows_hysteresis(rows):
        notes.append("Hysteresis cannot be told from the OCV: that takes both a long charge and a discharge.")
    if has_steps and rows.current_a.max() < STEP_C_RATE * capacity_ah:
        notes.append("No log charges at a useful rate, so resistance on charge copies that on discharge.")
    return notes


def limits(traces: list[Trace], ocv_v: Table) -> Limits:
    """Tests do not say what a cell may bear: take what is usual for its chemistry, or what they went to."""
    empty_v, half_v, full_v = ocv_v.sample(np.array([0, 0.5, 1]), np.array([ASSUMED_TEMPERATURE_C]))[0]
    lowest_v = min(float(np.quantile(trace.voltage_v, 0.001)) for trace in traces)
    usual = (volts for (low, high), volts in USUAL_LIMITS_V.items() if low <= half_v < high)
    min_v, max_v = next(usual, (max(empty_v - LIMIT_MARGIN_V, 0.1), 0.0))
    return Limits(
        min_voltage_v=round(min(min_v, lowest_v) * 20) / 20,
        max_voltage_v=round(max(max_v, full_v + LIMIT_MARGIN_V) * 20) / 20,
    )


def describe_limits(limits: Limits) -> str:
    return (
        f"The limits ({limits.min_voltage_v:g} to {limits.max_voltage_v:g} V, {limits.min_temperature_c:g} "
        f"to {limits.max_temperature_c:g} °C, none on current) are usual ones: enter the datasheet's."
    )
