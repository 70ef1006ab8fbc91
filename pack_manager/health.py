"""Reads the health figures off the filters, each as (value, sigma)."""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.curve import ocv
from pack_manager.kalman import OHMIC, POLARISATION, SOC, SWING
from pack_manager.memory import Record

# Errors that come back every cycle, so that more data does not shrink them.
SLOPE_ERROR = 0.1
SLOPE_ERROR_PER_CURVE_SIGMA = 6.0
"""A generic curve, 4 points off along the SOC axis, has slopes that are wrong by a third."""
NEAREST_FADES_PER_DAY = 0.003
LEAST_SPAN = 0.08
THERE_AND_BACK = 1.7
LEAST_CAPACITY_SIGMA = 0.004
LASTING_LOAD_ERROR = 0.25
CURRENT_GAIN_ERROR = 0.01
LEAST_RESISTANCE_SIGMA = 0.02
UNPROBED_RESISTANCE_SIGMA = 0.075
"""A cell without a probe of its own may be 2.5 K off, at 3 % per kelvin."""


@lean_kernel
def note_nearest(pack: Record, cell: Record, x: Floats, P: Floats, i: int, days: float) -> None:
    """How near the centre a cell has lately been. A capacity learned there outlasts a later drift."""
    low_soc, high_soc = min(pack.soc_low, pack.centre_soc), max(pack.soc_high, pack.centre_soc)
    offset = abs(_least_offset(pack, x, P, i, low_soc, high_soc))
    cell.nearest = min(cell.nearest + NEAREST_FADES_PER_DAY * days, offset + math.sqrt(P[i, SOC, SOC]))


@lean_kernel
def capacity_loss(
    settings: Record, pack: Record, cell: Record, x: Floats, P: Floats, i: int
) -> tuple[float, float]:
    """The share of the centre's capacity that cell `i` lacks."""
    share = 1.0 / (1.0 + x[i, SWING])
    # With a wrong OCV slope, an offset seems to change along the way, as it would in a smaller cell.
    span = pack.soc_high - pack.soc_low
    # A flat curve shows an offset in only two or three places, which one pass can take for a trend.
    if span < LEAST_SPAN or (settings.flat_curve and pack.travelled < THERE_AND_BACK * span):
        return 0.0, math.inf
    slope_error = SLOPE_ERROR + SLOPE_ERROR_PER_CURVE_SIGMA * settings.curve_sigma_soc
    slope_error *= cell.nearest / span
    variance = share**4 * P[i, SWING, SWING] * max(cell.misfit_squared, 1.0)
    least_sigma = max(LEAST_CAPACITY_SIGMA, settings.flat_curve * settings.curve_sigma_soc)
    return 1.0 - share, math.sqrt(variance + slope_error**2 + least_sigma**2)


@lean_kernel
def centre_capacity(
    settings: Record, curve: Floats, pack: Record, x: Floats, P: Floats
) -> tuple[float, float, float]:
    """In Ah, then two sigmas as shares: what more data can shrink, and that with what it cannot."""
    c = len(x) - 1
    sigma = math.sqrt(P[c, SWING, SWING] * max(pack.misfit_squared, 1.0)) / (1.0 + x[c, SWING])
    curve_error = settings.curve_sigma_soc / max(pack.soc_high - pack.soc_low, LEAST_SPAN)
    # A pack that is never seen at rest, above all in the cold, hides its OCV behind the overpotential.
    swept_v = max(ocv(curve, pack.soc_high) - ocv(curve, pack.soc_low), 1e-3)
    load_error = LASTING_LOAD_ERROR * pack.usual_drop_v / swept_v
    whole_sigma = math.sqrt(sigma**2 + load_error**2 + curve_error**2 + CURRENT_GAIN_ERROR**2)
    return settings.capacity_ah / (1.0 + x[c, SWING]), sigma, whole_sigma


@lean_kernel
def resistance_rise(
    settings: Record, pack: Record, cell: Record, x: Floats, P: Floats, i: int
) -> tuple[float, float]:
    """The share by which cell `i` exceeds the centre's resistance, at equal temperature."""
    centre, centre_sigma = resistance_scale(x, P, len(x) - 1)
    centre = max(centre, 0.2)
    scale, sigma = resistance_scale(x, P, i)
    rise = (scale - 1.0) / centre
    thermal = settings.ohm_sigma_per_kelvin * cell.warmer_c if pack.has_probes else UNPROBED_RESISTANCE_SIGMA
    variance = (sigma**2 * max(cell.misfit_squared, 1.0) + (0.5 * rise * centre_sigma) ** 2) / centre**2
    return rise, math.sqrt(variance + thermal**2 + LEAST_RESISTANCE_SIGMA**2)


@lean
def resistance_scale(x: Floats, P: Floats, i: int) -> tuple[float, float]:
    variance = P[i, OHMIC, OHMIC] + 2 * P[i, OHMIC, POLARISATION] + P[i, POLARISATION, POLARISATION]
    return 1.0 + x[i, OHMIC] + x[i, POLARISATION], math.sqrt(max(variance, 0.0))


@lean_kernel
def imbalance(pack: Record, x: Floats, P: Floats, i: int) -> float:
    """The part of a cell's offset that balancing would cure: the least it gets between empty and full.

    A small cell is low when the pack is empty and level or high when it is full. That is no imbalance.
    """
    return _least_offset(pack, x, P, i, 0.0, 1.0)


@lean_kernel
def _least_offset(pack: Record, x: Floats, P: Floats, i: int, low_soc: float, high_soc: float) -> float:
    swing = x[i, SWING] ** 3 / (x[i, SWING] ** 2 + 4 * P[i, SWING, SWING] + 1e-12)  # as far as it is known
    at_low = x[i, SOC] + swing * (low_soc - pack.centre_soc)
    at_high = x[i, SOC] + swing * (high_soc - pack.centre_soc)
    if at_low * at_high <= 0.0:
        return 0.0
    least: float = at_low if abs(at_low) < abs(at_high) else at_high
    return least
