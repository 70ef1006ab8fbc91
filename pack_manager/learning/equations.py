"""The voltage and the count of each point, as functions of the parameters that a fit may change.

Arrays are stored with the points adjacent in memory. NumPy is several times slower along a short inner axis.
"""

from dataclasses import dataclass

import numpy as np

from cell_agent import circuit as columns
from cell_agent.circuit import SECONDS_PER_HOUR
from cell_agent.compiled import kernel
from cell_agent.samples import Floats
from cell_agent.tabulate import KELVIN
from pack_manager.learning import digest as d
from pack_manager.learning.family import KNOTS
from pack_manager.learning.history import History
from pack_manager.learning.prior import SHAPE_SOC, Prior, correlation

MOST_BRANCHES = 9
_SIZES = (len(KNOTS), MOST_BRANCHES, MOST_BRANCHES, *[len(SHAPE_SOC)] * 5, 2)
_STARTS = np.cumsum((0, *_SIZES)).tolist()

# The parameter vector. All but the OCV is 0 for the prior's own circuit.
(
    OCV,
    RESISTANCE,
    DIFFUSION,
    R0_SHAPE,
    DISCHARGE_SHAPE,
    CHARGE_SHAPE,
    HYSTERESIS_SHAPE,
    DIFFUSION_SHAPE,
    ACTIVATION,
) = (slice(start, start + size) for start, size in zip(_STARTS, _SIZES, strict=False))
"""Logarithms of factors, by branch or on `SHAPE_SOC`. The last adds to the activation of R0 and the pairs."""
HYSTERESIS_WIDTH, FIRST_BRANCH, GROWTH, LITHIUM, FADE, EFFICIENCY, OFFSET_A, HIDDEN_A, STRETCH = range(
    _STARTS[-1], _STARTS[-1] + 9
)
"""Per cycle, resistance grows, lithium is lost and the electrodes fade. `HIDDEN_A` flows while 0 is read."""
PARAMETERS = STRETCH + 1
CIRCUIT = slice(OCV.stop, PARAMETERS)
LOGARITHMS = slice(RESISTANCE.start, FIRST_BRANCH)
COUNTING = slice(FADE, PARAMETERS)

CHORD_SOC = 0.004
GROWTH_SIGMA, FADE_SIGMA = 0.002, 0.0002
USUAL_LITHIUM = 0.0001
"""A cell loses a fifth in about 2,000 cycles."""
EFFICIENCY_SIGMA = 0.002
OFFSET_SIGMA_C = 0.0015
FIRST_BRANCH_SIGMA = 0.7


def prior_covariance(prior: Prior, history: History, capacity_ah: float) -> Floats:
    """Of all parameters but the OCV and the stretch, whose rows are left 0."""
    widths, covariance = prior.widths, np.zeros((PARAMETERS, PARAMETERS))
    common, shape = widths.resistance**2 + (not prior.sized), widths.shape**2 * correlation(SHAPE_SOC, 0.3)
    covariance[RESISTANCE, RESISTANCE] = common + widths.branch**2 * np.eye(MOST_BRANCHES)
    covariance[DIFFUSION, DIFFUSION] = (0.7 * widths.branch) ** 2 * (1 + np.eye(MOST_BRANCHES))
    covariance[DIFFUSION_SHAPE, DIFFUSION_SHAPE] = np.diag((widths.branch * (SHAPE_SOC > 0.9) + 0.03) ** 2)
    covariance[R0_SHAPE, R0_SHAPE] = shape / 4
    both = slice(DISCHARGE_SHAPE.start, CHARGE_SHAPE.stop)
    covariance[both, both] = np.kron([[1, 0.7], [0.7, 1]], shape)
    covariance[HYSTERESIS_SHAPE, HYSTERESIS_SHAPE] = widths.hysteresis**2 + shape
    covariance[ACTIVATION, ACTIVATION] = (widths.activation_k / 1000) ** 2 * np.array([[1.5, 0.5], [0.5, 1]])
    sigmas = {
        HYSTERESIS_WIDTH: widths.hysteresis,
        FIRST_BRANCH: FIRST_BRANCH_SIGMA,
        GROWTH: GROWTH_SIGMA,
        LITHIUM: FADE_SIGMA,
        FADE: FADE_SIGMA,
        EFFICIENCY: EFFICIENCY_SIGMA,
        OFFSET_A: OFFSET_SIGMA_C * capacity_ah,
        HIDDEN_A: history.dead_band_a / 2 + 1e-6 * capacity_ah,
    }
    covariance[list(sigmas), list(sigmas)] = np.square(list(sigmas.values()))
    return covariance


def count(history: History, x: Floats, capacity_ah: float) -> tuple[Floats, Floats]:
    """The SOC gained since the first point, and its slopes by the `COUNTING` parameters."""
    steps = history.steps
    moved = steps[:, d.CHARGE_AH] / capacity_ah
    slopes = np.column_stack(
        [
            -moved * history.wear_since(capacity_ah),
            -steps[:, d.THROUGHPUT_AH] / capacity_ah,
            -steps[:, d.READ_S] / (SECONDS_PER_HOUR * capacity_ah),
            steps[:, d.ZERO_S] / (SECONDS_PER_HOUR * capacity_ah),
            moved,
        ]
    ).cumsum(axis=0)
    return slopes[:, -1] + slopes @ x[COUNTING], slopes


def lithium_slope(prior: Prior, history: History, capacity_ah: float, soc: Floats) -> Floats:
    """How far the curve has since moved down the SOC axis at each point, per unit of `LITHIUM`.

    The axis starts at empty, so the negative electrode's features stay, and only the positive one's move.
    """
    return np.asarray(
        history.wear_since(capacity_ah) * (1 - np.interp(soc, *prior.chemistry.negative_fraction))
    )


def hats(axis: Floats, at: Floats) -> Floats:
    """The matrix that interpolates values on `axis` to the points `at`."""
    position = np.interp(at, axis, np.arange(len(axis)))
    low, rows = np.minimum(position.astype(int), len(axis) - 2), np.arange(len(at))
    matrix = np.zeros((len(at), len(axis)), order="F")
    matrix[rows, low], matrix[rows, low + 1] = 1 - (position - low), position - low
    return matrix


def coldness(temperature_c: Floats) -> Floats:
    """What an activation of 1000 K adds to the logarithm of a resistance."""
    return 1000 * (1 / (temperature_c + KELVIN) - 1 / (25 + KELVIN))


def look_up_all(circuit: columns.Circuit, soc: Floats, temperature_c: Floats) -> Floats:
    """(points, columns) A circuit's tables, which the next three functions rescale."""
    table = np.empty((circuit.table.shape[2], len(soc)))
    _look_up_all(circuit, np.array(soc), np.array(temperature_c), table)
    return table.T


def resistances(x: Floats, table: Floats, soc: Floats, temperature_c: Floats) -> Floats:
    """(points, branches, discharge and charge)"""
    r0, *pairs = (np.interp(soc, SHAPE_SOC, x[shape]) for shape in (R0_SHAPE, DISCHARGE_SHAPE, CHARGE_SHAPE))
    ohm, cold = table[:, columns.R0 :].reshape(len(soc), -1, 2), coldness(temperature_c)
    ohm = ohm * np.exp(x[RESISTANCE][: ohm.shape[1], None])
    ohm[:, 0] *= np.exp(r0 + x[ACTIVATION][0] * cold)[:, None]
    ohm[:, 1:] *= np.exp(np.array(pairs) + x[ACTIVATION][1] * cold).T[:, None]
    return np.asarray(ohm)


def diffusion(x: Floats, table: Floats, soc: Floats, temperature_c: Floats) -> Floats:
    logarithm = np.interp(soc, SHAPE_SOC, x[DIFFUSION_SHAPE]) + x[ACTIVATION][1] * coldness(temperature_c)
    return np.asarray(table[:, columns.DIFFUSION] * np.exp(logarithm))


def hysteresis_v(x: Floats, table: Floats, soc: Floats) -> Floats:
    return np.asarray(table[:, columns.HYSTERESIS] * np.exp(np.interp(soc, SHAPE_SOC, x[HYSTERESIS_SHAPE])))


def pulse_slopes(prior: Prior, x: Floats) -> Floats:
    """The slopes of the logarithm of the resistance to a 10 s discharge pulse, at half charge and 25 C."""
    circuit, half, room_c = prior.base.circuit, np.array([0.5]), np.array([25.0])
    ohm = resistances(x, look_up_all(circuit, half, room_c), half, room_c)
    ohm[:, 1:] *= -np.expm1(-10 / circuit.tau_s)[:, None]
    ohm[:, :, 1] = 0.0
    slopes = np.zeros((1, PARAMETERS))
    _resistance_slopes(slopes, ohm / (ohm.sum() + 1e-12), hats(SHAPE_SOC, half), room_c)
    return np.asarray(slopes[0])


@dataclass(frozen=True)
class Prediction:
    """The model's voltage at each point, in its parts."""

    soc: Floats
    surface_soc: Floats
    ocv_v: Floats
    slope_v: Floats
    hysteresis_v: Floats
    """Half the distance between the branches."""
    branch: Floats
    branch_v: Floats
    """(points, branches, discharge and charge)"""
    lead: Floats
    """(points, pairs) What each adds to the surface's SOC."""
    ripple_v: Floats
    """(points, branches)"""
    ripple_soc: Floats
    rest_error_v: Floats
    load_error_v: Floats
    """As the prior's circuit states them."""

    @property
    def load_v(self) -> Floats:
        return np.asarray(self.branch_v.sum(axis=(1, 2)))

    @property
    def voltage_v(self) -> Floats:
        return self.ocv_v + self.hysteresis_v * self.branch + self.load_v


def predict(prior: Prior, history: History, x: Floats, capacity_ah: float, soc: Floats) -> Prediction:
    if not np.isfinite(soc).all():
        raise ValueError("the fit has diverged")
    circuit, celsius, drives = prior.base.circuit, history.temperature_c, history.drives
    table = look_up_all(circuit, soc, celsius)
    ohm, weights = resistances(x, table, soc, celsius), np.exp(x[DIFFUSION][: len(circuit.tau_s)])
    ohm *= np.exp(-x[GROWTH] * history.wear_since(capacity_ah))[:, None, None]
    per_a = np.outer(circuit.diffusion_per_a * weights, diffusion(x, table, soc, celsius)).T
    lead = per_a * drives[:, 1:, :2].sum(axis=2)
    surface = soc + lead.sum(axis=1) - x[LITHIUM] * lithium_slope(prior, history, capacity_ah, soc)
    below_v, ocv_v, above_v = (np.interp(surface + side * CHORD_SOC, KNOTS, x[OCV]) for side in (-1, 0, 1))
    branch_v, flow_a = ohm * drives[:, :, :2], np.abs(drives[:, :, :2]) + 1e-12
    return Prediction(
        soc,
        surface,
        ocv_v + table[:, columns.OCV] - np.interp(soc, KNOTS, prior.base_ocv_v),
        (above_v - below_v) / (2 * CHORD_SOC),
        hysteresis_v(x, table, soc),
        _branch(prior, history, x, capacity_ah, soc),
        branch_v,
        lead,
        (ohm * flow_a).sum(axis=2) / flow_a.sum(axis=2) * drives[:, :, d.RIPPLE_A],
        history.points[:, d.RIPPLE_AH] / capacity_ah + (per_a * drives[:, 1:, d.RIPPLE_A]).sum(axis=1),
        table[:, columns.REST_ERROR],
        table[:, columns.LOAD_ERROR]
        * (resistances(x, table, 0.5 + 0 * soc, celsius) * flow_a).sum(axis=(1, 2)),
    )


def voltage_slopes(prior: Prior, history: History, x: Floats, capacity_ah: float, at: Prediction) -> Floats:
    """(points, parameters) With each point's SOC held."""
    slopes, shape = np.zeros((len(at.soc), PARAMETERS), order="F"), hats(SHAPE_SOC, at.soc)
    lead_v = at.slope_v[:, None] * at.lead
    _resistance_slopes(slopes, at.branch_v, shape, history.temperature_c)
    slopes[:, GROWTH] = -at.load_v * history.wear_since(capacity_ah)
    slopes[:, LITHIUM] = -at.slope_v * lithium_slope(prior, history, capacity_ah, at.soc)
    slopes[:, OCV] = hats(KNOTS, at.surface_soc)
    slopes[:, DIFFUSION.start : DIFFUSION.start + lead_v.shape[1]] = lead_v
    slopes[:, DIFFUSION_SHAPE] = shape * lead_v.sum(axis=1, keepdims=True)
    slopes[:, ACTIVATION.start + 1] += lead_v.sum(axis=1) * coldness(history.temperature_c)
    slopes[:, HYSTERESIS_SHAPE] = shape * (at.hysteresis_v * at.branch)[:, None]
    for parameter in (HYSTERESIS_WIDTH, FIRST_BRANCH):
        nudged = x.copy()
        nudged[parameter] += (nudge := -0.05 if x[parameter] > 0 else 0.05)
        moved = _branch(prior, history, nudged, capacity_ah, at.soc) - at.branch
        slopes[:, parameter] = at.hysteresis_v * moved / nudge
    return slopes


def ripple_slopes(history: History, capacity_ah: float, at: Prediction) -> Floats:
    slopes = np.zeros((len(at.soc), PARAMETERS), order="F")
    slopes[:, GROWTH] = -at.ripple_v.sum(axis=1) * history.wear_since(capacity_ah)
    flow_v = np.abs(at.branch_v) + 1e-12
    by_direction = at.ripple_v[:, :, None] * flow_v / flow_v.sum(axis=2, keepdims=True)
    _resistance_slopes(slopes, by_direction, hats(SHAPE_SOC, at.soc), history.temperature_c)
    return slopes


def _resistance_slopes(slopes: Floats, branch_v: Floats, shape: Floats, temperature_c: Floats) -> None:
    r0_v, pairs_v = branch_v[:, 0].sum(axis=1), branch_v[:, 1:].sum(axis=1)
    slopes[:, RESISTANCE.start : RESISTANCE.start + branch_v.shape[1]] = branch_v.sum(axis=2)
    slopes[:, R0_SHAPE] = shape * r0_v[:, None]
    slopes[:, DISCHARGE_SHAPE], slopes[:, CHARGE_SHAPE] = shape * pairs_v[:, :1], shape * pairs_v[:, 1:]
    slopes[:, ACTIVATION] = np.column_stack([r0_v, pairs_v.sum(axis=1)]) * coldness(temperature_c)[:, None]


def _branch(prior: Prior, history: History, x: Floats, capacity_ah: float, soc: Floats) -> Floats:
    counted = history.steps[:, d.CHARGE_AH] / capacity_ah
    moved = np.where(history.after_gap, np.diff(soc, prepend=soc[0]), counted)
    moved /= prior.base.hysteresis_soc * np.exp(x[HYSTERESIS_WIDTH])
    _bounded_sum(x[FIRST_BRANCH], moved)
    return moved


@kernel
def _bounded_sum(value: float, steps: Floats) -> None:
    for n in range(len(steps)):
        value = steps[n] = min(max(value + steps[n], -1.0), 1.0)


@kernel
def _look_up_all(circuit: columns.Circuit, soc: Floats, temperature_c: Floats, table: Floats) -> None:
    for n in range(len(soc)):
        at_soc = columns.place(circuit.soc, soc[n])
        at_temperature = columns.place(circuit.temperature_c, temperature_c[n])
        for column in range(len(table)):
            table[column, n] = columns.look_up(circuit, column, at_soc, at_temperature)
