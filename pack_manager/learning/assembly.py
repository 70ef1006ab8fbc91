"""Writes an estimate out as a cell model, with its posterior uncertainty."""

import math

import numpy as np

from cell_agent.model import CellModel
from cell_agent.parameters import Uncertainty
from cell_agent.samples import Floats
from cell_agent.tables import Table
from pack_manager.learning import equations as eq
from pack_manager.learning.estimate import HORIZONTAL_SOC, Estimate
from pack_manager.learning.family import KNOTS
from pack_manager.learning.prior import SHAPE_SOC, SISTER, WIDE, Prior

TEMPERATURE_STEP_K = 10.0
COUNT_SIGMA = 0.01
"""How far the count and the learned curve may disagree in scale. What the ends add is in `anchor_soc`."""
LEAST_LOAD_ERROR = 0.08
LEAST_RESISTANCE_SIGMA = 0.1
BEYOND_THE_ENDS = 0.2
BEYOND_SOC = 0.05
INSIDE = (KNOTS >= 0) & (KNOTS <= 1)


def assemble(prior: Prior, estimate: Estimate, temperature_c: Floats) -> CellModel:
    """`temperature_c` is what the pack has seen. Beyond it and the prior's tables, the errors grow."""
    base, x, rated = prior.base, estimate.x, estimate.rated
    coldest, warmest = round(temperature_c.min()), round(temperature_c.max())
    axis_c = np.linspace(coldest, warmest, 1 + math.ceil((warmest - coldest) / TEMPERATURE_STEP_K)).round(1)
    if prior.keeps_circuit:
        known_c = np.array(base.r0_ohm.temperature_c)
        axis_c = np.union1d(known_c, axis_c[(axis_c < known_c[0] - 2) | (axis_c > known_c[-1] + 2)])
    axis = np.union1d(SHAPE_SOC, base.r0_ohm.soc if prior.keeps_circuit else SHAPE_SOC)
    soc, celsius = (grid.ravel() for grid in np.meshgrid(axis, axis_c))
    given = eq.look_up_all(base.circuit, soc, celsius)

    def table(values: Floats, digits: int = 4) -> Table:
        return _table(rated.soc(axis), axis_c, values.reshape(len(axis_c), -1), digits)

    ohm = eq.resistances(x, given, soc, celsius)
    weights = base.circuit.diffusion_per_a * base.capacity_ah * np.exp(x[eq.DIFFUSION][: len(base.rc_pairs)])
    diffusion_soc = eq.diffusion(x, given, soc, celsius) * weights.sum() / rated.span
    diffusion_soc *= rated.capacity_ah / base.capacity_ah
    ocv_c = np.array(base.ocv_v.temperature_c)
    ocv_v = x[eq.OCV] - prior.base_ocv_v + base.ocv(KNOTS, ocv_c[:, None])
    return base.replace(
        version=2,
        capacity_ah=float(f"{rated.capacity_ah:.6g}"),
        ocv_v=_table(rated.soc(KNOTS), ocv_c, np.maximum.accumulate(ocv_v.clip(0.1), axis=1), 6),
        hysteresis_v=table(eq.hysteresis_v(x, given, soc), 3),
        hysteresis_soc=round(base.hysteresis_soc * float(np.exp(x[eq.HYSTERESIS_WIDTH])) / rated.span, 5),
        r0_ohm=table(ohm[:, 0, 0]),
        r0_charge_ohm=table(ohm[:, 0, 1]) if base.r0_charge_ohm else None,
        rc_pairs=[
            pair.replace(
                r_ohm=table(ohm[:, k + 1, 0]),
                r_charge_ohm=table(ohm[:, k + 1, 1]),
                saturation_c=pair.saturation_c and pair.saturation_c * base.capacity_ah / rated.capacity_ah,
                diffusion_weight=round(weights[k] / weights.sum(), 4) if weights[k] else None,
            )
            for k, pair in enumerate(base.rc_pairs)
        ],
        diffusion_soc=table(diffusion_soc) if weights.any() else None,
        activation_k=float(np.clip(round(base.activation_k + 1000 * x[eq.ACTIVATION].mean()), 0, 10_000)),
        uncertainty=_uncertainty(prior, estimate),
        rbf=None,
    )


def for_sister_packs(model: CellModel) -> CellModel:
    """With the doubt that goes with another pack of the same make."""
    errors = model.uncertainty
    capacity, resistance = max(errors.capacity, WIDE.capacity), max(errors.resistance, SISTER.resistance)
    return model.replace(uncertainty=errors.replace(capacity=capacity, resistance=resistance))


def _uncertainty(prior: Prior, estimate: Estimate) -> Uncertainty:
    given, soc = prior.base.uncertainty, KNOTS[INSIDE]
    # A lab's errors cover conditions that the pack has not met yet, so they do not shrink.
    rest, load, horizontal = np.maximum(estimate.error_scales, prior.is_fitted)
    slope_v = np.gradient(estimate.x[eq.OCV], KNOTS)
    curve_v = np.hypot(estimate.sigma[eq.OCV], horizontal * HORIZONTAL_SOC * slope_v * (not prior.is_fitted))
    rest_c = np.array(given.rest_v.temperature_c)
    shown = estimate.rated.soc(soc)
    by_end = np.clip([1 - shown, shown], 0, 1)
    anchor_soc = np.sqrt(np.einsum("an,ab,bn->n", by_end, estimate.rated.ends_covariance, by_end))
    # Beyond what the pack has shown, the curve's features may lie as far off as its ends.
    beyond = np.maximum(estimate.soc.min() - soc, soc - estimate.soc.max())
    reach = anchor_soc * np.clip(beyond / BEYOND_SOC, 0, 1)
    above_v, below_v = (
        np.interp(np.clip(soc + side * reach, 0, 1), KNOTS, estimate.x[eq.OCV]) for side in (1, -1)
    )
    curve_v[INSIDE] = np.hypot(curve_v[INSIDE], (above_v - below_v) / 2)
    return Uncertainty(
        rest_v=_table(shown, rest_c, np.hypot(rest * given.rest_v.sample(soc, rest_c), curve_v[INSIDE]), 2),
        load=given.load.times(round(load, 2)).at_least(LEAST_LOAD_ERROR * (not prior.is_fitted)),
        resistance=round(max(estimate.resistance_sigma, LEAST_RESISTANCE_SIGMA), 3),
        capacity=COUNT_SIGMA,
        soc=given.soc,
        anchor_soc=_table(shown, np.array([25.0]), anchor_soc[None], 2),
    )


def _table(soc: Floats, temperature_c: Floats, values: Floats, digits: int) -> Table:
    """Rounded, so that the file can be read."""
    near = (soc > -BEYOND_THE_ENDS) & (soc < 1 + BEYOND_THE_ENDS)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.maximum(np.abs(values), 1e-12))))
    values = (np.round(values * scale) / scale)[:, near]
    return Table(
        soc=soc[near].round(5).tolist(), temperature_c=temperature_c.tolist(), values=values.tolist()
    )
