"""A cell model and thresholds, resolved into what the kernels read."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cell_agent.circuit import Circuit
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from pack_manager.health.curve import CURVE_FROM, CURVE_STEP, CURVE_TO
from pack_manager.learning.chemistries import FLAT
from pack_manager.learning.prior import chemistry_of
from pack_manager.memory import Records, records
from pack_manager.thresholds import Thresholds

LIMIT_TOLERANCE_V = 0.05
"""Chargers and load peaks touch a cell's voltage limits in normal use."""
FEATURE_SOC = 0.1
"""The width of a bend in the OCV curve, over which its error in volts is an error of slope."""
FEATURE_SLOPE_V = 0.4
"""The slope at such a bend, on the flattest curve."""
LEAST_SLOPE_ERROR = 0.1
LEARNED_CURVE_ERROR_V = 0.008


class Setup(NamedTuple):
    """Shared by all packs on one model, and never written to."""

    circuit: Circuit
    curve: Floats
    """The OCV at 25 C on an even grid, its error, and the negative electrode's fraction of its slope."""
    settings: Records
    """One record: every field of `Thresholds`, and figures of the model."""


@lru_cache(maxsize=64)
def set_up(model: CellModel, thresholds: Thresholds, nameplate_ah: float, plausible_a: float) -> Setup:
    limits, fractions = model.limits, chemistry_of(model).negative_fraction
    rest_error_v = float(np.median(model.voltage_error(np.linspace(0.3, 0.8, 6))))
    # What a learned model misses beyond this is an error of timing, which all cells share, not of the curve.
    of_curve = min(LEARNED_CURVE_ERROR_V / rest_error_v, 1.0) if model.uncertainty.is_learned else 1.0
    rest_error_v *= of_curve
    slope_v = max(float(model.ocv_slope(0.55, width=0.6)), FEATURE_SLOPE_V)
    values = {
        "voltage_max_v": limits.max_voltage_v + LIMIT_TOLERANCE_V,
        "voltage_min_v": limits.min_voltage_v - LIMIT_TOLERANCE_V,
        "temperature_max_c": limits.max_temperature_c,
        "temperature_min_c": limits.min_temperature_c,
        "charge_max_a": limits.max_charge_a or math.inf,
        "discharge_max_a": limits.max_discharge_a or math.inf,
        "charge_temperature_min_c": limits.min_charge_temperature_c,
        "full_v": min(limits.max_voltage_v, thresholds.voltage_max_v or math.inf),
        "empty_v": max(limits.min_voltage_v, thresholds.voltage_min_v or 0.0),
        "capacity_ah": model.capacity_ah,
        "nameplate_ah": nameplate_ah,
        "pulse_ohm": float(model.resistance(0.5)),
        "plausible_v": model.plausible_voltage_v[1],
        "plausible_a": plausible_a,
        # A model that knows its resistances well also knows how they change with temperature.
        "ohm_sigma_per_kelvin": float(np.interp(model.uncertainty.resistance, (0.15, 0.3), (0.01, 0.02))),
        "resistance_sigma": model.uncertainty.resistance,
        "rest_error_v": rest_error_v,
        "slope_error": LEAST_SLOPE_ERROR + 1.5 * rest_error_v / FEATURE_SOC / slope_v,
        "curve_sigma_soc": model.uncertainty.soc,
        "half_negative_fraction": float(np.interp(0.5, *fractions)),
        # Where both electrodes slope, only a guess says how much of it is the negative one's.
        "fraction_error": 0.2 * (fractions is not FLAT),
        "fraction_error_v": 0.15 * (fractions is not FLAT),
    } | thresholds.model_dump(exclude_none=True)
    values["charge_temperature_min_c"] = max(limits.min_charge_temperature_c, values["temperature_min_c"])
    grid = np.arange(CURVE_FROM, CURVE_TO + CURVE_STEP / 2, CURVE_STEP)
    curve = np.array([model.ocv(grid), of_curve * model.voltage_error(grid), np.interp(grid, *fractions)])
    return Setup(model.circuit, curve, records(dict(sorted(values.items())), 1))
