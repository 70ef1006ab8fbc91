"""The proportional-integral observer of Xu, Mi, Cao, Deng, Chen and Li 2014 (its equation 13).

    dz/dt = eta i / Q + K_p e + w,    dw/dt = K_i e,    e = y - OCV(z) - R0 i - sum of R_k i_k

The disturbance w is a drift of the SOC, such as a current sensor's offset causes. The pairs are stable
and keep their own poles. For the other two, on an OCV segment of slope a, the LQ method gives

    K_p = sqrt(2) omega / a,    K_i = omega^2 / a,    omega = (a^2 q / r)^(1/4)

where q and r are the spectral densities of the change of w and of the model's voltage error.

The paper gives no gains. While a start settles the gain is higher, and the integral is off lest it wind up.
"""

import math

import numpy as np

from cell_agent.circuit import SECONDS_PER_HOUR, Circuit
from cell_agent.compiled import kernel
from cell_agent.estimators.base import Estimator, Outputs
from cell_agent.estimators.tracking import (
    BEND_WEIGHT,
    ERROR_MEMORY_S,
    UNKNOWN_SOC_SIGMA,
    UNREAD_S,
    as_white_noise,
    bounded,
    count,
    finish,
    model_variance,
    model_voltage,
    new_tracks,
    ocv_line,
    place_start,
    step_at,
)
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from cell_agent.screening import Inputs

DRIFT_CHANGE_C = 0.003
"""How much the disturbance may change in an hour, as a C-rate."""
DRIFT_DENSITY = (DRIFT_CHANGE_C / SECONDS_PER_HOUR) ** 2 / SECONDS_PER_HOUR
LARGEST_DRIFT_PER_S = 0.05 / SECONDS_PER_HOUR
"""C/20. No sensor is further off, so more than this is wind-up."""
FLATTEST_V = 0.01
"""The gains divide by the slope; a level stretch of the OCV counts as this steep."""

SOC, DRIFT, VARIANCE = range(3)


class PiObserver(Estimator):
    """The variance steers nothing but the start; it follows the error that the gains leave."""

    def __init__(self, model: CellModel, initial_soc: Floats) -> None:
        self.model = model
        tracks, soc = new_tracks(model, initial_soc)
        x = np.zeros((len(soc), 3))
        x[:, SOC], x[:, VARIANCE] = soc, UNKNOWN_SOC_SIGMA**2
        self.memory = {"track": tracks, "x": x}

    def step(self, inputs: Inputs, outputs: Outputs) -> None:
        tracks, x = self.memory.values()
        _run(self.model.circuit, self.model.uncertainty.soc, tracks, x, inputs, outputs)


@kernel
def scheduled_gains(slope_v: float, error_variance: float, dt_s: float) -> tuple[float, float]:
    """K_p dt and K_i dt, such that the sampled observer has the LQ poles at any step."""
    omega = (slope_v**2 * DRIFT_DENSITY / (error_variance * ERROR_MEMORY_S)) ** 0.25
    angle = omega * dt_s / math.sqrt(2)
    radius = math.exp(-angle)
    return (1 - radius**2) / slope_v, (1 - 2 * radius * math.cos(angle) + radius**2) / (slope_v * dt_s)


@kernel
def _run(
    circuit: Circuit, shift: float, tracks: Floats, xs: Floats, inputs: Inputs, outputs: Outputs
) -> None:
    for cell in range(len(tracks)):
        track, x = tracks[cell], xs[cell]
        for row in range(len(inputs.dt_s)):
            step = step_at(circuit, inputs, row, cell)
            soc, variance = count(circuit, step, track, x[SOC] + x[DRIFT] * step.dt_s, x[VARIANCE])
            x[SOC], x[VARIANCE] = place_start(circuit, step, track, soc, variance)
            predicted_v, load_v = model_voltage(circuit, step, track, x[SOC])

            if not math.isnan(step.voltage_v):
                e = step.voltage_v - predicted_v
                a, bend_v = ocv_line(circuit, step, x[SOC], x[VARIANCE])
                a = max(a, FLATTEST_V)
                error_variance = model_variance(circuit, step, x[SOC], load_v)
                K_p, K_i = scheduled_gains(a, error_variance, min(max(track[UNREAD_S], 1e-3), ERROR_MEMORY_S))

                # A start's error is no drift: close it as fast as the readings allow, unintegrated.
                R = as_white_noise(track, error_variance) + (BEND_WEIGHT * bend_v) ** 2
                K_start = x[VARIANCE] * a / (a**2 * x[VARIANCE] + R)
                if K_start > 2 * K_p:
                    K_p, K_i = K_start, 0.0

                x[SOC] = bounded(x[SOC] + K_p * e)
                x[DRIFT] = min(max(x[DRIFT] + K_i * e, -LARGEST_DRIFT_PER_S), LARGEST_DRIFT_PER_S)
                x[VARIANCE] = (1 - K_p * a) ** 2 * x[VARIANCE] + K_p**2 * R

            finish(step, track, outputs, (row, cell), (x[SOC], x[VARIANCE] + shift**2, predicted_v, load_v))
