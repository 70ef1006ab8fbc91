"""What the papers' estimators share: the cell model, driven by the measured current, and its errors.

A track is an array with the part of one cell's state that follows from the current alone. The estimators
differ only in how they feed the voltage back.

The papers tune their noise by hand, for one cell and one sampling rate. Here it comes from the cell file.
"""

import math
from typing import NamedTuple

import numpy as np

from cell_agent.circuit import (
    HYSTERESIS,
    LOAD_ERROR,
    OCV,
    REST_ERROR,
    SECONDS_PER_HOUR,
    Circuit,
    Place,
    look_up,
    next_hysteresis,
    place,
    relax_pairs,
    soc_change,
    terminal_voltage,
)
from cell_agent.compiled import inlined, kernel
from cell_agent.estimators.base import Outputs
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import Inputs

UNKNOWN_SOC_SIGMA = 0.3
"""That of an SOC which may lie anywhere."""
GAP_SOC_PER_S = 0.5 / SECONDS_PER_HOUR
"""In a gap, the cell may have run at C/2."""
DRIFT_SOC = 0.005
"""How far a count strays in an hour, from the current sensor's offset."""
CAPACITY_SHARE = 0.02
"""How far it strays from full to empty, from the sensor's gain and the cell's own capacity."""
SENSOR_V = 0.004
ERROR_MEMORY_S = 300.0
"""Model error stays alike for about this long, so all readings within this time count as one."""
NARROWEST_SOC = 0.005
"""A slope is taken over at least this much to either side, which rounds the corners of the OCV table."""
BEND_WEIGHT = 3.0
"""What a straight line misses of the OCV is no noise that averages out, so it counts several times."""

# A track holds: whether the cell has neither guess nor reading yet; whether a start or a gap has had no
# reading yet; the times since that and since the last reading; the hysteresis; the current in each pair.
UNPLACED, RESTARTED, AGE_S, UNREAD_S, HYSTERESIS_STATE, PAIRS = range(6)


class Step(NamedTuple):
    """One cell's part of a row of `Inputs`."""

    dt_s: float
    gap_s: float
    current_a: float
    current_sigma_a: float
    reading_current_a: float
    voltage_v: float
    at_temperature: Place


def new_tracks(model: CellModel, initial_soc: Floats) -> tuple[Floats, Floats]:
    """A track and an SOC for each cell. Without a guess, the SOC is a half until the first reading."""
    tracks = np.zeros((len(initial_soc), PAIRS + len(model.rc_pairs)))
    tracks[:, UNPLACED], tracks[:, RESTARTED] = np.isnan(initial_soc), True
    return tracks, np.nan_to_num(initial_soc, nan=0.5)


@kernel
def step_at(circuit: Circuit, inputs: Inputs, row: int, cell: int) -> Step:
    return Step(
        inputs.dt_s[row],
        inputs.gap_s[row],
        inputs.current_a[row],
        inputs.current_sigma_a[row],
        inputs.reading_current_a[row, cell],
        inputs.voltage_v[row, cell],
        place(circuit.temperature_c, inputs.temperature_c[row, cell]),
    )


@inlined
def bounded(soc: float) -> float:
    return min(max(soc, 0.0), 1.0)


@kernel
def count(circuit: Circuit, step: Step, track: Floats, soc: float, variance: float) -> tuple[float, float]:
    """Advance the track. Returns z + eta i dt / Q, and its variance."""
    if step.gap_s:
        relax_pairs(circuit, track[PAIRS:], 0.0, step.gap_s)
        track[RESTARTED] = True
    moved = soc_change(circuit, step.current_a, step.dt_s, step.at_temperature)
    relax_pairs(circuit, track[PAIRS:], step.current_a, step.dt_s)
    track[HYSTERESIS_STATE] = next_hysteresis(circuit, track[HYSTERESIS_STATE], moved)
    track[AGE_S] = 0.0 if track[RESTARTED] else track[AGE_S] + step.dt_s
    track[UNREAD_S] += step.dt_s

    sampling = step.current_sigma_a * step.dt_s / (SECONDS_PER_HOUR * circuit.capacity_ah)
    variance += DRIFT_SOC**2 * step.dt_s / SECONDS_PER_HOUR + CAPACITY_SHARE**2 * abs(moved)
    variance += sampling**2 + (GAP_SOC_PER_S * step.gap_s) ** 2
    return bounded(soc + moved), min(variance, UNKNOWN_SOC_SIGMA**2)


@kernel
def place_start(
    circuit: Circuit, step: Step, track: Floats, soc: float, variance: float
) -> tuple[float, float]:
    """Weigh a guess, or the SOC before a gap, against the first voltage. Any other step changes nothing.

    A filter that is linearised at a wrong guess can become sure of a wrong SOC, and keep it for hours.
    """
    if not track[RESTARTED] or math.isnan(step.voltage_v):
        return soc, variance
    read, read_variance = read_soc(circuit, step, track)
    share = variance / (variance + read_variance)
    return read if track[UNPLACED] else soc + share * (read - soc), share * read_variance


@kernel
def model_voltage(circuit: Circuit, step: Step, track: Floats, soc: float) -> tuple[float, float]:
    """The terminal voltage at an SOC, and the overpotential within it."""
    hysteresis, amps = track[HYSTERESIS_STATE], step.reading_current_a
    return terminal_voltage(circuit, soc, hysteresis, amps, track[PAIRS:], step.at_temperature)


@kernel
def read_soc(circuit: Circuit, step: Step, track: Floats) -> tuple[float, float]:
    """The open-circuit voltage method: the SOC that one reading gives, and its variance."""
    soc = _soc_at(circuit, step, track, step.voltage_v)
    load_v = model_voltage(circuit, step, track, soc)[1]
    # Nothing is known of the time before: it may have left as much overpotential again, and any hysteresis.
    hysteresis_v = look_up(circuit, HYSTERESIS, place(circuit.soc, soc), step.at_temperature)
    error_v = math.sqrt(model_variance(circuit, step, soc, load_v) + load_v**2 + hysteresis_v**2)
    low = _soc_at(circuit, step, track, step.voltage_v - error_v)
    high = _soc_at(circuit, step, track, step.voltage_v + error_v)
    return soc, max(high - soc, soc - low, NARROWEST_SOC) ** 2


@kernel
def _soc_at(circuit: Circuit, step: Step, track: Floats, voltage_v: float) -> float:
    low, high = 0.0, 1.0
    while high - low > 1e-5:
        middle = (low + high) / 2
        if model_voltage(circuit, step, track, middle)[0] < voltage_v:
            low = middle
        else:
            high = middle
    return (low + high) / 2


@kernel
def ocv_line(circuit: Circuit, step: Step, soc: float, variance: float) -> tuple[float, float]:
    """The OCV's slope over the SOCs that are likely, and how far the curve is from that line at `soc`.

    The tangent at a wrong guess would make a filter sure of a wrong SOC. This is the tangent once it is sure.
    """
    reach = max(math.sqrt(3 * variance), NARROWEST_SOC)
    low, high = bounded(soc - reach), bounded(soc + reach)
    low_v, high_v = _ocv(circuit, step, low), _ocv(circuit, step, high)
    slope_v = (high_v - low_v) / (high - low)
    return slope_v, low_v + slope_v * (soc - low) - _ocv(circuit, step, soc)


@kernel
def _ocv(circuit: Circuit, step: Step, soc: float) -> float:
    return look_up(circuit, OCV, place(circuit.soc, soc), step.at_temperature)


@kernel
def model_variance(circuit: Circuit, step: Step, soc: float, load_v: float) -> float:
    """The variance of the model's voltage error, as the cell file states it."""
    at_soc, at_temperature = place(circuit.soc, soc), step.at_temperature
    rest_v = look_up(circuit, REST_ERROR, at_soc, at_temperature)
    rest_v = math.hypot(rest_v, look_up(circuit, HYSTERESIS, at_soc, at_temperature) / 2)
    return SENSOR_V**2 + rest_v**2 + (look_up(circuit, LOAD_ERROR, at_soc, at_temperature) * load_v) ** 2


@inlined
def as_white_noise(track: Floats, variance: float) -> float:
    """R, for filters that take errors as independent: the sooner a reading follows the last, the larger.

    The memory builds up after a start, so that the first readings count in full.
    """
    readings: float = min(track[AGE_S], ERROR_MEMORY_S) / max(track[UNREAD_S], 1e-3)
    return variance * max(readings, 1.0)


@kernel
def finish(
    step: Step,
    track: Floats,
    outputs: Outputs,
    at: tuple[int, int],
    results: tuple[float, float, float, float],
) -> None:
    """Hand out the SOC, its variance, the predicted voltage and the overpotential; note a reading as used."""
    soc, variance, outputs.model_voltage_v[at], outputs.overpotential_v[at] = results
    outputs.soc[at], outputs.soc_sigma[at] = soc, min(math.sqrt(variance), UNKNOWN_SOC_SIGMA)
    if not math.isnan(step.voltage_v):
        track[UNPLACED] = track[RESTARTED] = track[UNREAD_S] = 0.0
