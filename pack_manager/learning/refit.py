"""Fits the cell model and every point's SOC together, by Gauss and Newton's method around a prior."""

from dataclasses import replace

import numpy as np

from cell_agent.samples import Floats
from pack_manager.learning import digest as d
from pack_manager.learning import equations as eq
from pack_manager.learning import smoother
from pack_manager.learning.cutoffs import find_cutoffs
from pack_manager.learning.ends import find_ends
from pack_manager.learning.equations import COUNTING, OCV, PARAMETERS, STRETCH, Prediction
from pack_manager.learning.estimate import HORIZONTAL_SOC, UNKNOWN_SOC, Estimate
from pack_manager.learning.family import KNOTS, extended
from pack_manager.learning.history import BIN_SOC, History
from pack_manager.learning.placement import SAME_PLACE_SOC
from pack_manager.learning.prior import Prior

WHITE_FRACTION = 0.4
SENSOR_V = 0.0005
OUTLIER_DEGREES, GAP_DEGREES = 4.0, 2.0
USED_IN_GAP_SOC, PARKED_SOC, TELLING_SLOPE_V = 0.05, 0.007, 0.4
USEFUL_REPEATS = 2.0
EXTRAPOLATION_ERROR, END_ERROR_V = 0.08, 0.01
USUAL_MISFIT, STRANGE_END_SOC = 0.75, 0.06
"""A curve that is unlike its family's where it has been seen may be so beyond, by up to this."""
LARGEST_SCALES = (4.0, 4.0, 2.0)
WORST_ERROR_V = 0.03
"""A model does not fit if a typical point is this much further off than it allows for."""
PRIOR_ERRORS = 4.0
"""The prior's errors count as this many independent points."""
RIPPLE_ERROR, RIPPLE_POINTS = 0.1, 30.0
"""A ripple's error as a fraction, and how many independent ones the points hold at most."""
LEAST_SLOPE_V = 0.002
LARGEST_STRETCH = 0.15
HELD_OUT_RUN = 4


def refit(prior: Prior, history: History, estimate: Estimate, rounds: int = 3) -> Estimate:
    """`estimate` must have an SOC for every point."""
    for _ in range(2):
        for _ in range(rounds):
            problem = Problem(prior, history, estimate, stretch_sigma=max(2 * estimate.capacity_sigma, 0.02))
            estimate, settled = problem.improved()
            if settled:
                break
        before_ah, estimate = estimate.capacity_ah, _anchored(prior, history, estimate)
        if abs(estimate.capacity_ah / before_ah - 1) < 0.02:
            break
    estimate, _ = Problem(prior, history, estimate).improved()
    estimate = Problem(prior, history, estimate).with_sigmas()
    return replace(
        estimate,
        cutoffs=find_cutoffs(prior, history, estimate.soc_today(prior, history), estimate.capacity_ah),
    )


def _anchored(prior: Prior, history: History, estimate: Estimate) -> Estimate:
    """Put SOC 0 and 1 where empty and full most likely are."""
    problem = Problem(prior, history, estimate)
    information, gradient = problem.about_the_curve()
    ocv_v, capacity_ah = estimate.x[OCV], estimate.capacity_ah
    spread = np.minimum(np.sqrt(np.diag(estimate.ends_covariance)), 0.1)
    discrepancy = prior.discrepancy(ocv_v, capacity_ah)
    ends = find_ends(prior, ocv_v, information, gradient, discrepancy, capacity_ah, spread, problem.top())
    span, x = ends.full - ends.empty, estimate.x.copy()
    x[OCV] = extended(np.interp(ends.empty + KNOTS * span, KNOTS, ocv_v))
    soc = (estimate.soc - ends.empty) / span
    unseen = np.clip([soc.min(), 1 - soc.max()], 0, None) * EXTRAPOLATION_ERROR * (not prior.is_fitted)
    unseen = np.maximum(unseen, np.minimum(unseen * (ends.misfit / USUAL_MISFIT) ** 3, STRANGE_END_SOC))
    slope_v = np.interp([0, 1], KNOTS, np.gradient(x[OCV], KNOTS)).clip(LEAST_SLOPE_V)
    floor = np.diag(unseen**2 + np.minimum(END_ERROR_V * (not prior.is_fitted) / slope_v, 0.02) ** 2)
    return replace(
        estimate,
        x=x,
        capacity_ah=capacity_ah * span,
        soc=soc,
        weight=ends.weight,
        misfit=ends.misfit,
        ends_covariance=ends.covariance / span**2 + floor,
    )


class Problem:
    """The fit, linearised about an estimate."""

    def __init__(
        self, prior: Prior, history: History, estimate: Estimate, stretch_sigma: float = 1e-4
    ) -> None:
        self.prior, self.history, self.estimate = prior, history, estimate
        x, capacity_ah = estimate.x, estimate.capacity_ah
        self.at = at = eq.predict(prior, history, x, capacity_ah, estimate.soc)
        self.counted, self.count_slopes = eq.count(history, x, capacity_ah)
        self.strayed = estimate.soc - estimate.soc[0] - self.counted
        # The count errs in ampere-hours. If a stretch left its errors alone, a larger cell would fit better.
        self.count_slopes[:, eq.STRETCH - COUNTING.start] += self.strayed
        self.residual_v = history.voltage_v - at.voltage_v
        self.slopes = eq.voltage_slopes(prior, history, x, capacity_ah, at)
        self.slopes[:, COUNTING] = at.slope_v[:, None] * self.count_slopes

        decay = history.decay(capacity_ah)
        parts = np.square([at.rest_error_v, at.load_error_v, HORIZONTAL_SOC * at.slope_v])
        self.error_scales = _error_scales(parts, self.residual_v, np.minimum(decay, 1), estimate.error_scales)
        variance = self.error_scales**2 @ parts + SENSOR_V**2
        variance = np.maximum(
            variance, (OUTLIER_DEGREES * variance + self.residual_v**2) / (OUTLIER_DEGREES + 1)
        )
        # The model errs alike whenever the pack does the same again, so repeats soon teach nothing more.
        conditions = history.conditions(np.clip(estimate.soc, 0, 0.999) // BIN_SOC, capacity_ah)
        variance *= 1 + np.bincount(conditions, np.minimum(decay, 1))[conditions] / USEFUL_REPEATS
        steps = _step_variance(history, capacity_ah, np.diff(self.strayed, prepend=0), at.slope_v)
        sigma_v = np.sqrt(variance * (1 - WHITE_FRACTION**2))
        self.chain = np.array([at.slope_v, sigma_v, variance * WHITE_FRACTION**2, steps, np.exp(-decay)])

        ripple_v = history.points[:, d.RIPPLE_V]
        miss_v = self._ripple_miss(at)
        variance = (
            (RIPPLE_ERROR * ripple_v) ** 2
            + (HORIZONTAL_SOC * at.slope_v) ** 2
            + (2 * SENSOR_V) ** 2
            + miss_v**2 / 4
        )
        strength = float(np.sum((RIPPLE_ERROR * ripple_v) ** 2 / variance))
        self.ripple_weight = 1 / np.sqrt(variance * max(strength / RIPPLE_POINTS, 1.0))
        self.ripple_rows = (
            np.column_stack([eq.ripple_slopes(history, capacity_ah, at), miss_v])
            * self.ripple_weight[:, None]
        )

        self.mean, covariance = np.zeros(PARAMETERS), eq.prior_covariance(prior, history, capacity_ah)
        self.mean[OCV], covariance[OCV, OCV] = prior.curve(estimate.weight, estimate.misfit, capacity_ah)
        self.mean[eq.FIRST_BRANCH] = np.interp(estimate.soc[0], [0.1, 0.2, 0.8, 0.9], [-1, 0, 0, 1])
        self.mean[eq.LITHIUM] = eq.USUAL_LITHIUM
        for heavy in (eq.OFFSET_A, eq.LITHIUM, eq.FADE):
            covariance[heavy, heavy] = max(
                covariance[heavy, heavy], (3 * covariance[heavy, heavy] + x[heavy] ** 2) / 4
            )
        covariance[STRETCH, STRETCH] = stretch_sigma**2
        self.precision = np.zeros_like(covariance)
        for block in (OCV, eq.CIRCUIT):
            self.precision[block, block] = _inverse(covariance[block, block])

    def improved(self) -> tuple[Estimate, bool]:
        """One step, shortened until it helps, and whether it hardly did."""
        estimate = self.estimate
        rows, gains, _, _ = self._whitened(pinned=False)
        change = self._change(rows)
        steps = np.empty(len(rows))
        smoother.smooth(self.chain, gains, rows[:, -1] - rows[:, :-1] @ change, steps)
        shift = self.count_slopes @ change[COUNTING] + np.cumsum(steps) - self.strayed
        cost = self._cost(estimate.x, estimate.soc, self.at)
        longest = 1 / max(abs(change[STRETCH]) / LARGEST_STRETCH, np.abs(change[eq.LOGARITHMS]).max(), 1.0)
        for length in (longest, 0.4 * longest, 0.1 * longest):
            x, soc = estimate.x + length * change, estimate.soc + length * shift
            x[OCV] = _rising(x[OCV])
            gained = cost - self._cost(
                x, soc, eq.predict(self.prior, self.history, x, estimate.capacity_ah, soc)
            )
            if gained > 0:
                capacity_ah, x[STRETCH] = estimate.capacity_ah / (1 + x[STRETCH]), 0.0
                return replace(
                    estimate, x=x, capacity_ah=capacity_ah, soc=soc, error_scales=self.error_scales
                ), gained < 2
        return replace(estimate, error_scales=self.error_scales), True

    def fits(self) -> bool:
        allowed_v = WORST_ERROR_V + 2 * np.hypot(self.at.rest_error_v, self.at.load_error_v)
        allowed_v += 2 * HORIZONTAL_SOC * self.at.slope_v
        return bool(np.median(np.abs(self.residual_v) / allowed_v) < 1)

    def top(self) -> tuple[float, float]:
        """A SOC, and the highest voltage that the OCV has surely reached by then."""
        at = self.at
        # What a lab fit misses on a knee lies along the SOC axis, and is no doubt about the voltage reached.
        rest_error_v = np.minimum(at.rest_error_v, np.median(at.rest_error_v))
        error_v = np.hypot(*(self.error_scales[:2, None] * [rest_error_v, at.load_error_v]))
        sure_v = at.ocv_v + np.minimum(self.residual_v, 0) - np.abs(at.load_v) / 2 - at.hysteresis_v
        sure_v -= 3 * np.hypot(error_v, self.prior.widths.level_v)
        return float(at.surface_soc[np.argmax(sure_v)]), float(sure_v.max())

    def about_the_curve(self) -> tuple[Floats, Floats]:
        """What the data alone says of the OCV, whatever the other parameters: information and gradient."""
        normal, pull = self._normal(self._whitened(pinned=True)[0])
        rest = eq.CIRCUIT
        precision = self.precision[rest, rest]
        through = normal[OCV, rest] @ _inverse(normal[rest, rest] + precision)
        pull_rest = pull[rest] - precision @ (self.estimate.x - self.mean)[rest]
        return normal[OCV, OCV] - through @ normal[rest, OCV], pull[OCV] - through @ pull_rest

    def with_sigmas(self) -> Estimate:
        rows, _, last_w, variance = self._whitened(pinned=True)
        covariance = _inverse(self._normal(rows)[0] + self.precision)
        by_parameter = -last_w[:-1]
        by_parameter[COUNTING] += self.count_slopes[-1]
        soc_sigma = float(np.sqrt(variance + by_parameter @ covariance @ by_parameter))
        by_parameter = eq.pulse_slopes(self.prior, self.estimate.x)
        return replace(
            self.estimate,
            sigma=np.sqrt(np.diag(covariance)),
            soc_sigma=soc_sigma,
            resistance_sigma=float(np.sqrt(by_parameter @ covariance @ by_parameter)),
            error_scales=self.error_scales,
        )

    def held_out_gain(self, incumbent: Estimate, first_new: int) -> float:
        """By how much of chi squared this fit predicts points that it has not seen better than another.

        Every other run of the new points is held out: the fit is redone without them, to first order.
        """
        rows, index = self._whitened(pinned=False)[0], np.arange(len(self.history))
        held_out = (index >= first_new) & (
            (index[::-1] // min(HELD_OUT_RUN, max((len(index) - first_new) // 3, 1))) % 2 == 0
        )
        own = rows[:, -1] - rows[:, :-1] @ self._change(rows[~held_out])

        at = eq.predict(self.prior, self.history, incumbent.x, incumbent.capacity_ah, incumbent.soc)
        strayed = (
            incumbent.soc - incumbent.soc[0] - eq.count(self.history, incumbent.x, incumbent.capacity_ah)[0]
        )
        chain = self.chain.copy()
        other = (self.history.voltage_v - at.voltage_v + at.slope_v * strayed)[:, None].copy()
        chain[smoother.SLOPE] = at.slope_v
        smoother.whiten(chain, other, np.zeros(1), np.empty((3, len(index))))
        losses = (OUTLIER_DEGREES + 1) * np.log1p(np.array([other[:, 0], own]) ** 2 / OUTLIER_DEGREES)
        return float((losses[0] - losses[1])[held_out].sum())

    def _whitened(self, pinned: bool) -> tuple[Floats, Floats, Floats, float]:
        """`pinned` holds the SOC of the best placed point, so that curve and SOCs cannot slide together."""
        chain = self.chain
        rows = np.empty((len(self.slopes), PARAMETERS + 1))  # row by row, as `whiten` goes through it
        rows[:, :-1], rows[:, -1] = self.slopes, self.residual_v + self.at.slope_v * self.strayed
        if pinned:
            chain, pin = chain.copy(), int(np.argmax(chain[smoother.SLOPE] / chain[smoother.SIGMA]))
            chain[[smoother.SLOPE, smoother.SIGMA, smoother.NOISE_VARIANCE], pin] = 1.0, 0.0, 1e-10
            rows[pin] = 0.0
            rows[pin, COUNTING], rows[pin, -1] = self.count_slopes[pin], self.strayed[pin]
        last_w, gains = np.zeros(rows.shape[1]), np.empty((3, len(rows)))
        return rows, gains, last_w, smoother.whiten(chain, rows, last_w, gains)

    def _change(self, rows: Floats) -> Floats:
        """Of the parameters, to the likeliest that these whitened rows and the prior allow."""
        normal, pull = self._normal(rows)
        normal, pull = normal + self.precision, pull - self.precision @ (self.estimate.x - self.mean)
        scale = np.diag(normal) ** -0.5
        return np.asarray(scale * np.linalg.solve(normal * np.outer(scale, scale), scale * pull))

    def _normal(self, rows: Floats) -> tuple[Floats, Floats]:
        ripple = self.ripple_rows[:, eq.RESISTANCE.start :]
        products = rows.T @ rows
        products[eq.RESISTANCE.start :, eq.RESISTANCE.start :] += ripple.T @ ripple
        return products[:-1, :-1], products[:-1, -1]

    def _ripple_miss(self, at: Prediction) -> Floats:
        return np.asarray(
            self.history.points[:, d.RIPPLE_V]
            - at.ripple_v.sum(axis=1)
            - self.at.slope_v * self.at.ripple_soc
        )

    def _cost(self, x: Floats, soc: Floats, at: Prediction) -> float:
        chain, residual = self.chain.copy(), (self.history.voltage_v - at.voltage_v)[:, None].copy()
        chain[smoother.SLOPE] = 0.0
        smoother.whiten(chain, residual, np.zeros(1), np.empty((3, len(soc))))
        strayed = (
            soc - self.estimate.soc[0] - self.counted - self.count_slopes @ (x - self.estimate.x)[COUNTING]
        )
        cost = np.sum(residual**2) + np.sum(np.diff(strayed, prepend=0) ** 2 / chain[smoother.STEP_VARIANCE])
        cost += np.sum((self._ripple_miss(at) * self.ripple_weight) ** 2)
        return float(cost + (x - self.mean) @ self.precision @ (x - self.mean))


def _step_variance(history: History, capacity_ah: float, jumps: Floats, slope_v: Floats) -> Floats:
    """Of each step of SOC against the count. A pack that was used in a gap may have gone anywhere.

    One whose logger stopped under load, and whose voltage shows that it has hardly moved, was parked.
    """
    expected = history.step_variance(capacity_ah)
    parked = history.after_gap & (expected > (2 * USED_IN_GAP_SOC) ** 2) & (slope_v > TELLING_SLOPE_V)
    expected[parked] = PARKED_SOC**2
    doubted = history.after_gap | (np.abs(jumps) > SAME_PLACE_SOC)
    variance = np.maximum(expected, (GAP_DEGREES * expected + jumps**2) / (GAP_DEGREES + 1) * doubted)
    # Thinning can join many unseen charges into one step, whose count must not pull on anything.
    used = history.after_gap & (np.abs(jumps) > USED_IN_GAP_SOC)
    variance = np.where(used, 1 + (10 * jumps) ** 2, np.minimum(variance, 1))
    variance[0] = UNKNOWN_SOC**2
    return np.asarray(variance)


def _error_scales(parts: Floats, residual_v: Floats, weight: Floats, scales: Floats) -> Floats:
    """The likeliest size of each part of the error, by expectation and maximisation."""
    squares = scales**2
    for _ in range(4):
        variance = squares @ parts + SENSOR_V**2
        share = weight * squares[:, None] * parts / variance
        ratio = np.minimum(residual_v**2 / variance, 16)
        squares = (squares * (share @ ratio) + PRIOR_ERRORS) / (share.sum(axis=1) + PRIOR_ERRORS)
    return np.asarray(np.minimum(np.sqrt(squares), LARGEST_SCALES))


def _rising(ocv_v: Floats) -> Floats:
    tilted = ocv_v - LEAST_SLOPE_V * KNOTS
    level = (np.maximum.accumulate(tilted) + np.minimum.accumulate(tilted[::-1])[::-1]) / 2
    return np.asarray(level + LEAST_SLOPE_V * KNOTS)


def _inverse(matrix: Floats) -> Floats:
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.asarray(np.linalg.inv(matrix * scale) * scale)
