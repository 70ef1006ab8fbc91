"""All that the learner has concluded so far."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cell_agent.samples import State, nested, within
from pack_manager.learning.chemistries import CHEMISTRIES
from pack_manager.learning.estimate import Estimate
from pack_manager.learning.history import History
from pack_manager.learning.prior import Prior, prior_for


@dataclass(frozen=True)
class Knowledge:
    prior: Prior
    estimate: Estimate
    refits: int = 0
    adopted: bool = False
    """Whether the estimate is a refit's, and no longer the prior's."""
    fits: bool = True
    chemistry_is_sure: bool = False
    looks_like: str = ""
    """The chemistry that the voltages speak for, if they refute the one that was given."""
    dead_band_a: float = 0.0
    soc_range: tuple[float, float] = (np.nan, np.nan)
    temperature_range_c: tuple[float, float] = (np.nan, np.nan)
    """Of the points that the estimate rests on."""

    @classmethod
    def before_data(cls, prior: Prior) -> Self:
        return cls(prior, Estimate.before_data(prior))

    def restarted(self, prior: Prior) -> Self:
        return replace(self.before_data(prior), looks_like=self.looks_like)

    def with_history(self, history: History) -> Self:
        soc, celsius = self.estimate.rated.soc(self.estimate.soc), history.temperature_c
        return replace(
            self,
            dead_band_a=history.dead_band_a,
            soc_range=(float(soc.min()), float(soc.max())) if len(soc) else (np.nan, np.nan),
            temperature_range_c=(float(celsius.min()), float(celsius.max())),
        )

    def state(self) -> State:
        state = {name: np.array(getattr(self, name)) for name in _PLAIN}
        state |= {
            "chemistry": np.array(self.prior.chemistry.name),
            "size_ah": np.array(self.prior.base.capacity_ah),
        }
        state["inherited"] = np.array([self.prior.capacity_ah, self.prior.inherited_sigma or 0.0])
        return state | nested("estimate", self.estimate.state())

    @classmethod
    def from_state(cls, state: State, given: Prior) -> Self:
        prior, chemistry, size_ah = given, CHEMISTRIES[str(state["chemistry"])], float(state["size_ah"])
        if chemistry is not given.chemistry:
            prior = prior_for(chemistry.cell.scaled(given.base.capacity_ah), given.sized)
        prior, (capacity_ah, sigma) = prior.resized(size_ah), state["inherited"].tolist()
        if sigma:
            prior = replace(prior, capacity_ah=capacity_ah, inherited_sigma=sigma)
        plain: dict[str, Any] = {
            name: tuple(state[name].tolist()) if state[name].ndim else state[name].item() for name in _PLAIN
        }
        estimate = Estimate.from_state(within(state, "estimate"))
        if len(estimate.weight) != len(prior.family.weight):  # a release has changed the family of curves
            estimate = replace(estimate, weight=prior.family.weight)
        return cls(prior, estimate, **plain)


_PLAIN = (
    "refits",
    "adopted",
    "fits",
    "chemistry_is_sure",
    "looks_like",
    "dead_band_a",
    "soc_range",
    "temperature_range_c",
)
