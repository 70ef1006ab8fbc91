"""A cell model and thresholds, resolved into what the kernels read."""

import hashlib
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cell_agent.circuit import Circuit
from cell_agent.model import CellModel
from cell_agent.samples import Floats
from pack_manager.curve import CURVE_FROM, CURVE_STEP, CURVE_TO
from pack_manager.memory import Records, records
from pack_manager.thresholds import Thresholds

LIMIT_TOLERANCE_V = 0.05
"""Chargers and load peaks touch a cell's voltage limits in normal use."""
FLAT_SLOPE_V = 0.25
FEATURE_SOC = 0.1
"""The width of a bend in the OCV curve, over which its error in volts is an error of slope."""


class Setup(NamedTuple):
    """Shared by all packs of one make, and never written to."""

    circuit: Circuit
    curve: Floats
    """The OCV at 25 C on an even grid, for `ocv`."""
    settings: Records
    """One record: every field of `Thresholds`, and figures of the model."""
    fingerprint: str
    """Changes when the model's equations do, and not with its name or limits."""

    @property
    def arrays(self) -> tuple[Circuit, Floats, Records]:
        return self.circuit, self.curve, self.settings


@lru_cache(maxsize=64)
def set_up(model: CellModel, thresholds: Thresholds) -> Setup:
    limits = model.limits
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
        "pulse_ohm": float(model.resistance(0.5)),
        "plausible_v": model.plausible_voltage_v[1],
        "plausible_a": model.plausible_current_a,
        "flat_curve": float(model.ocv_slope(0.65, width=0.5) < FLAT_SLOPE_V),
        # A model that knows its resistances well also knows how they change with temperature.
        "ohm_sigma_per_kelvin": float(np.interp(model.uncertainty.resistance, (0.15, 0.3), (0.01, 0.02))),
        "slope_error_v": float(model.voltage_error(0.5)) / FEATURE_SOC,
        "curve_sigma_soc": model.uncertainty.soc,
    } | thresholds.model_dump(exclude_none=True)
    values["charge_temperature_min_c"] = max(limits.min_charge_temperature_c, values["temperature_min_c"])
    grid = np.arange(CURVE_FROM, CURVE_TO + CURVE_STEP / 2, CURVE_STEP)
    equations = model.model_dump_json(
        include={"capacity_ah", "ocv_v", "hysteresis_v", "r0_ohm", "r0_charge_ohm", "rc_pairs"}
    )
    fingerprint = hashlib.sha256(equations.encode()).hexdigest()[:16]
    return Setup(model.circuit, model.ocv(grid), records(dict(sorted(values.items())), 1), fingerprint)
