"""What a refit finds, and what the next one starts from."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cell_agent.samples import Floats, State
from pack_manager.learning.equations import LITHIUM, OCV, PARAMETERS, RESISTANCE, lithium_slope
from pack_manager.learning.history import History
from pack_manager.learning.prior import Prior

# The model's error at a point has three parts: at rest, under load, and along the SOC axis.
HORIZONTAL_SOC = 0.003
UNKNOWN_SOC = 0.3
CUTOFF_SIGMA = 0.01
"""Where a cell cuts off changes with load and temperature."""


@dataclass(frozen=True)
class Rated:
    """The SOC axis that users see. The fit's runs between two rest voltages; this may end at a cut-off."""

    empty: float
    span: float
    capacity_ah: float
    ends_covariance: Floats

    def soc(self, fitted: ArrayLike) -> Floats:
        return np.asarray((np.asarray(fitted) - self.empty) / self.span)

    @property
    def capacity_sigma(self) -> float:
        return _span_sigma(self.ends_covariance)


def _span_sigma(ends_covariance: Floats) -> float:
    span = np.array([-1.0, 1.0])
    return float(np.sqrt(span @ ends_covariance @ span))


@dataclass(frozen=True)
class Estimate:
    x: Floats
    """The parameters of `equations`."""
    capacity_ah: float
    soc: Floats
    """Of each point."""
    error_scales: Floats
    """Of the three parts of the model's error."""
    weight: Floats
    """The probability of each curve of the family."""
    misfit: float
    """How many times the expected discrepancy the curve is from the likeliest of them."""
    ends_covariance: Floats
    """Of the SOC at which the cell is truly empty, and truly full."""
    sigma: Floats
    """Of `x`, with the SOC axis held."""
    soc_sigma: float
    """Of the last point, likewise."""
    resistance_sigma: float
    """Of the response to a change of load, as a fraction."""
    cutoffs: Floats
    """The SOC at which the pack has reached its lower and its upper cut-off voltage, or NaN."""

    @classmethod
    def before_data(cls, prior: Prior) -> Self:
        x, sigma, weight = np.zeros(PARAMETERS), np.zeros(PARAMETERS), prior.family.weight
        x[OCV], sigma[OCV] = prior.usual_curve
        sigma[RESISTANCE] = prior.widths.resistance
        ends = np.eye(2) * min(prior.capacity_sigma, 0.2) ** 2 / 2
        return cls(
            x,
            prior.capacity_ah,
            np.empty(0),
            np.ones(3),
            weight,
            1.0,
            ends,
            sigma,
            UNKNOWN_SOC,
            prior.widths.resistance,
            np.full(2, np.nan),
        )

    @property
    def capacity_sigma(self) -> float:
        """As a fraction, in the ampere-hours that the pack's own sensor counts."""
        return _span_sigma(self.ends_covariance)

    def soc_today(self, prior: Prior, history: History) -> Floats:
        """Where today's curve has the OCV that each point had."""
        return np.asarray(
            self.soc - self.x[LITHIUM] * lithium_slope(prior, history, self.capacity_ah, self.soc)
        )

    @property
    def rated(self) -> "Rated":
        reached = np.isfinite(self.cutoffs)
        empty, full = np.where(reached, self.cutoffs, [0.0, 1.0])
        covariance = self.ends_covariance * np.outer(~reached, ~reached) + np.diag(reached * CUTOFF_SIGMA**2)
        return Rated(float(empty), float(full - empty), self.capacity_ah * float(full - empty), covariance)

    def state(self) -> State:
        state = {field.name: np.array(getattr(self, field.name)) for field in fields(self)}
        for name in _BY_PARAMETER:
            state[f"lithium_{name}"] = np.array(state[name][LITHIUM])
            state[name] = np.delete(state[name], LITHIUM)
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        arrays = {field.name: np.array(state[field.name], float) for field in fields(cls)}
        for name in _BY_PARAMETER:
            arrays[name] = np.insert(arrays[name], LITHIUM, state.get(f"lithium_{name}", 0.0))
        values: dict[str, Any] = {
            name: array if array.ndim else float(array) for name, array in arrays.items()
        }
        return cls(**values)


_BY_PARAMETER = ("x", "sigma")
"""Their saved layout is fixed, so a parameter that it lacks is saved under a name of its own."""
