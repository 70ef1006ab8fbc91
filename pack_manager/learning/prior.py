"""What is believed of a cell before any data: wide for a chemistry, narrow for a lab fit."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from cell_agent.model import CellModel
from cell_agent.parameters import RcPair, Uncertainty
from cell_agent.samples import Floats
from cell_agent.tables import Table, constant
from pack_manager.learning.chemistries import CHEMISTRIES, Chemistry
from pack_manager.learning.family import KNOTS, Family, extended, family_of, stretched

# A typical cell's circuit, in volts per C at 25 C: time constant, resistance, saturation and diffusion.
TYPICAL_R0_V = 0.05
TYPICAL_PAIRS = (
    (6.0, 0.02, 0.5, None),
    (50.0, 0.02, None, 0.15),
    (250.0, 0.01, None, 0.55),
    (1000.0, 0.02, 0.2, None),
    (5000.0, 0.015, None, 0.3),
)
TYPICAL_DIFFUSION_SOC = 0.035
TYPICAL_ACTIVATION_K = 3500.0
TYPICAL_ERRORS = Uncertainty(rest_v=constant(0.005), load=constant(0.15), soc=0.0)

SHAPE_SOC = np.array([0, 0.04, 0.1, 0.2, 0.35, 0.55, 0.75, 0.92, 1])
"""The SOCs at which resistances and hysteresis may be rescaled."""


@dataclass(frozen=True)
class Widths:
    """Standard deviations. Those without a unit are of a logarithm."""

    capacity: float
    level_v: float
    """Of the OCV against its family's, over a third of the SOC range."""
    bump_v: float
    """The same, over a few points of SOC."""
    warp_soc: float
    """How far the curve's features may lie from where its family has them."""
    knee: float
    """The error of a step between two knots, as a fraction of it."""
    resistance: float
    branch: float
    """Of one resistance against the others."""
    shape: float
    """Of resistances and hysteresis at one SOC against the others."""
    activation_k: float
    hysteresis: float


WIDE = Widths(0.07, 0.008, 0.002, 0.012, 0.2, 0.8, 0.7, 0.25, 1200.0, 0.5)
ONE_CURVE = replace(WIDE, level_v=0.03, bump_v=0.005, warp_soc=0.04)
"""For a datasheet's curve, or a chemistry of which no family is known."""
SISTER = replace(WIDE, resistance=0.3, branch=0.3, shape=0.15, activation_k=800.0, hysteresis=0.3)
SISTER_WEIGHT = 0.9
"""For a model that another pack has taught, whose ends may be extrapolated."""
NARROW = Widths(0.03, 0.003, 0.0007, 0.003, 0.05, 0.2, 0.15, 0.1, 400.0, 0.2)
USUAL_HEALTH = 0.95
"""A pack of unknown make holds about this much of its nameplate."""
UNSIZED_CAPACITY = 1.0
AGEING_DISCREPANCY = 15.0
"""A lab fit's discrepancy doubles when the cell has lost one part in this many of its capacity."""


@dataclass(frozen=True)
class Prior:
    given: CellModel
    base: CellModel
    """The circuit that the fit rescales."""
    chemistry: Chemistry
    family: Family
    widths: Widths
    capacity_ah: float
    sized: bool
    """Whether anyone has said how large the cell is."""
    inherited_sigma: float | None = None
    """Of `capacity_ah`, if that was measured on this pack."""

    @property
    def capacity_sigma(self) -> float:
        return self.inherited_sigma or (self.widths.capacity if self.sized else UNSIZED_CAPACITY)

    @property
    def is_fitted(self) -> bool:
        """Whether it is a lab fit, whose ends are known and whose errors were measured."""
        return self.widths is NARROW

    @property
    def keeps_circuit(self) -> bool:
        """Whether the given model's resistances were measured, in a lab or on a sister pack."""
        return self.is_fitted or self.given.uncertainty.is_learned

    @property
    def cutoff_v(self) -> tuple[float, float]:
        empty_v, full_v = np.interp([0, 1], KNOTS, self.family.ocv_v[0])
        return min(float(empty_v), self.chemistry.empty_v), max(float(full_v), self.chemistry.full_v)

    def resized(self, capacity_ah: float) -> "Prior":
        if capacity_ah == self.given.capacity_ah:
            return self
        return prior_for(self.given.scaled(capacity_ah), self.sized)

    @cached_property
    def base_ocv_v(self) -> Floats:
        return self.base.ocv(KNOTS)

    @cached_property
    def usual_curve(self) -> tuple[Floats, Floats]:
        """The OCV before any data, and its sigma."""
        mean_v, covariance = self.curve(self.family.weight, 1.0, self.capacity_ah)
        return mean_v, np.sqrt(np.diag(covariance))

    def curve(self, weight: Floats, misfit: float, capacity_ah: float) -> tuple[Floats, Floats]:
        """The mean and covariance of the OCV, for some probabilities of the family's curves."""
        mean_v, covariance = self.family.moments(weight)
        return mean_v, covariance + self.discrepancy(mean_v, capacity_ah) * max(misfit, 1) ** 2

    def discrepancy(self, ocv_v: Floats, capacity_ah: float) -> Floats:
        """The covariance of a real cell's curve about the nearest one of its family.

        It all but vanishes at empty and full, which are defined by their voltages.
        """
        widths, inside = self.widths, np.clip(np.minimum(KNOTS, 1 - KNOTS) / 0.08, 0.1, 1)
        warp_v = inside * np.gradient(ocv_v, KNOTS) * widths.warp_soc
        step_v = np.gradient(ocv_v) * widths.knee
        covariance = np.outer(inside, inside) * (widths.level_v**2 * _LEVELS + widths.bump_v**2 * _BUMPS)
        covariance += np.outer(warp_v, warp_v) * _WARPS + np.outer(step_v, step_v) * _STEPS
        aged = AGEING_DISCREPANCY * abs(capacity_ah / self.given.capacity_ah - 1) * self.is_fitted
        return np.asarray((1 + aged) ** 2 * covariance + 1e-10 * np.eye(len(KNOTS)))


def is_fitted(model: CellModel) -> bool:
    """Whether a model was measured on this make of cell, rather than standing for many."""
    usual = Uncertainty()
    return (
        model.uncertainty.capacity < usual.capacity or model.uncertainty.rest_v.lowest < usual.rest_v.lowest
    )


def chemistry_of(model: CellModel) -> Chemistry:
    """The built-in chemistry whose voltages are nearest to the model's."""
    if model.name in CHEMISTRIES and not is_fitted(model):
        return CHEMISTRIES[model.name]
    soc = np.linspace(0.1, 0.9, 9)
    return min(CHEMISTRIES.values(), key=lambda own: np.abs(own.cell.ocv(soc) - model.ocv(soc)).sum())


@lru_cache(maxsize=256)  # the packs of a fleet share one model
def prior_for(model: CellModel, sized: bool) -> Prior:
    chemistry = chemistry_of(model)
    family = Family.of_one(extended(model.ocv(KNOTS)))
    if model.uncertainty.is_learned:
        own_v, span = stretched(model, chemistry)
        family = family_of(chemistry).mixed_with(Family.of_one(own_v), SISTER_WEIGHT)
        base = model.replace(uncertainty=TYPICAL_ERRORS)
        return Prior(model, base, chemistry, family, SISTER, model.capacity_ah * span, sized)
    if is_fitted(model):
        return Prior(model, model, chemistry, family, NARROW, model.capacity_ah, sized)
    if model.name == chemistry.name:
        family = family_of(chemistry)
    base = _typical_circuit(model, chemistry, family.weight @ family.ocv_v)
    widths = WIDE if len(family.weight) > 1 else ONE_CURVE
    return Prior(model, base, chemistry, family, widths, USUAL_HEALTH * model.capacity_ah, sized)


def _typical_circuit(model: CellModel, chemistry: Chemistry, ocv_v: Floats) -> CellModel:
    inside, size_ah = (KNOTS >= 0) & (KNOTS <= 1), model.capacity_ah
    return CellModel(
        name=model.name,
        capacity_ah=size_ah,
        limits=model.limits,
        ocv_v=Table(soc=tuple(KNOTS[inside]), values=(tuple(ocv_v[inside]),)),
        hysteresis_v=constant(chemistry.hysteresis_v),
        r0_ohm=constant(TYPICAL_R0_V / size_ah),
        rc_pairs=tuple(
            RcPair(
                tau_s=tau_s,
                r_ohm=constant(volts / size_ah),
                saturation_c=saturation_c,
                diffusion_weight=weight,
            )
            for tau_s, volts, saturation_c, weight in TYPICAL_PAIRS
        ),
        diffusion_soc=constant(TYPICAL_DIFFUSION_SOC),
        activation_k=TYPICAL_ACTIVATION_K,
        uncertainty=TYPICAL_ERRORS,
    )


def correlation(axis: Floats, length: float) -> Floats:
    """Matern's, of order 3/2: smooth, but able to bend."""
    distance = np.sqrt(3) * np.abs(axis[:, None] - axis) / length
    return np.asarray((1 + distance) * np.exp(-distance))


_LEVELS, _BUMPS, _WARPS = (correlation(KNOTS, length) for length in (0.35, 0.05, 0.2))
_STEPS = correlation(np.arange(len(KNOTS), dtype=float), 2.0)
