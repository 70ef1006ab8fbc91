"""Puts all of a model's tables on one grid, so that a kernel searches the axes once per step."""

import numpy as np

from cell_agent.circuit import Circuit
from cell_agent.parameters import CellParameters
from cell_agent.samples import Floats
from cell_agent.tables import Table, constant

KELVIN = 273.15
BEYOND_EMPTY_AND_FULL = (-0.25, 1.25)
EXTRAPOLATED_C = np.arange(-40.0, 71.0, 10.0)
EXTRAPOLATION_ERROR = 0.5
"""The share of an Arrhenius correction that may be wrong."""
EXTRAPOLATION_REST_V = 0.02
"""The error at rest that goes with a load error of 1 from that cause: about 0.3 mV per kelvin."""


def tabulate(model: CellParameters) -> Circuit:
    resistances = [model.r0_ohm, model.r0_charge_ohm or model.r0_ohm]
    for pair in model.rc_pairs:
        resistances += [pair.r_ohm, pair.r_charge_ohm or pair.r_ohm]
    errors = model.uncertainty
    anchor, diffusion = errors.anchor_soc or constant(0.0), model.diffusion_soc or constant(0.0)
    tables = [model.ocv_v, model.hysteresis_v, errors.rest_v, errors.load, anchor, diffusion, *resistances]
    factors = [table for table in (model.coulombic_efficiency, model.available_capacity) if table]

    soc = np.unique([*BEYOND_EMPTY_AND_FULL, *(z for t in tables if len(t.soc) > 1 for z in t.soc)])
    known_c = [c for table in [*tables, *factors] for c in table.temperature_c]
    temperature_c = np.unique([*EXTRAPOLATED_C, *known_c])

    def arrhenius(table: Table) -> Floats:
        nearest_c = np.clip(temperature_c, table.temperature_c[0], table.temperature_c[-1])
        exponent = model.activation_k * (1 / (temperature_c + KELVIN) - 1 / (nearest_c + KELVIN))
        return np.asarray(np.exp(exponent)[:, None])

    guessed = EXTRAPOLATION_ERROR * np.log(arrhenius(model.r0_ohm))
    columns = [
        _extended_ocv(model.ocv_v, soc, temperature_c),
        model.hysteresis_v.sample(soc, temperature_c),
        np.hypot(errors.rest_v.sample(soc, temperature_c), EXTRAPOLATION_REST_V * guessed),
        np.hypot(errors.load.sample(soc, temperature_c), guessed),
        np.hypot(anchor.sample(soc, temperature_c), errors.soc),
        *(table.sample(soc, temperature_c) * arrhenius(table) for table in (diffusion, *resistances)),
    ]

    c_rate = np.unique([-1.0, 1.0, *(rate for table in factors for rate in table.c_rate)])
    charge_factor = np.ones((len(temperature_c), len(c_rate)))
    if model.coulombic_efficiency:
        charge_factor *= model.coulombic_efficiency.sample(c_rate, temperature_c)
    if model.available_capacity:
        charge_factor /= model.available_capacity.sample(c_rate, temperature_c)

    return Circuit(
        capacity_ah=model.capacity_ah,
        hysteresis_soc=model.hysteresis_soc,
        tau_s=np.array([pair.tau_s for pair in model.rc_pairs], dtype=float),
        saturation_a=np.array([(p.saturation_c or np.inf) * model.capacity_ah for p in model.rc_pairs]),
        diffusion_per_a=np.array([pair.diffusion_weight or 0.0 for pair in model.rc_pairs])
        / model.capacity_ah,
        soc=soc,
        temperature_c=temperature_c,
        table=np.ascontiguousarray(np.stack(columns, axis=-1)),
        c_rate=c_rate if factors else np.empty(0),
        charge_factor=charge_factor,
    )


def _extended_ocv(table: Table, soc: Floats, temperature_c: Floats) -> Floats:
    """The OCV goes on at its last slope, so that a voltage beyond the table still pulls the SOC."""
    first, second, last_but_one, last = table.sample(np.take(table.soc, [0, 1, -2, -1]), temperature_c).T
    below = np.outer((second - first) / (table.soc[1] - table.soc[0]), np.minimum(soc - table.soc[0], 0))
    above = np.outer(
        (last - last_but_one) / (table.soc[-1] - table.soc[-2]), np.maximum(soc - table.soc[-1], 0)
    )
    return np.asarray(table.sample(soc, temperature_c) + below + above)
