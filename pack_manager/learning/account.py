"""Says what has been learned, what has not, and what would teach it."""

import math

from cell_agent.screening import ASSUMED_TEMPERATURE_C
from pack_manager.learning.chemistries import CHEMISTRIES
from pack_manager.learning.equations import OFFSET_A
from pack_manager.learning.history import dead_band_matters
from pack_manager.learning.knowledge import Knowledge
from pack_manager.learning.nameplate import PLAUSIBLE_HEALTH, REFUTED, UNTESTED
from pack_manager.report import ModelAccount

CURRENT_GAIN_SIGMA = 0.008
"""No voltage reveals an error of the current sensor's gain, so it stays in every ampere-hour."""
USEFUL_CAPACITY_SIGMA = 0.12
SHOWN_SOC = 0.2
"""Over less than this, a capacity would be the nameplate's and not the pack's."""
FIXED_END_SIGMA = 0.02
KNOWN_RESISTANCE_SIGMA = 0.2
ROUGH_RESISTANCE_SIGMA = 0.4


def known_capacity(knowledge: Knowledge) -> tuple[float, float]:
    """In Ah, with its sigma as a fraction. NaN while it is unknown."""
    rated, (low, high) = knowledge.estimate.rated, knowledge.soc_range
    measured = high - low > SHOWN_SOC and rated.capacity_sigma < USEFUL_CAPACITY_SIGMA
    if not (knowledge.fits and (measured or knowledge.prior.inherited_sigma)):
        return math.nan, math.nan
    return rated.capacity_ah, math.hypot(rated.capacity_sigma, CURRENT_GAIN_SIGMA)


def account_of(knowledge: Knowledge, learns: bool, named: bool, nameplate: float) -> ModelAccount:
    """`named` says whether the user chose the cell, and `nameplate` is the nameplate's standing."""
    name, basis = knowledge.prior.given.name, _basis(knowledge, named)
    if not learns:
        return ModelAccount(
            name, basis, unknown=("Learning is turned off, so the capacity is not measured.",)
        )
    if not knowledge.fits:
        return ModelAccount(name, basis, problem=_problem(knowledge))
    topics = [_capacity(knowledge, nameplate), _curve(knowledge), _resistance(knowledge), _sensor(knowledge)]
    learned, unknown = (tuple(text for text in texts if text) for texts in zip(*topics, strict=True))
    problem = _refutation(knowledge) if nameplate == REFUTED else None
    return ModelAccount(name, basis, learned, unknown, problem)


def _basis(knowledge: Knowledge, named: bool) -> str:
    prior = knowledge.prior
    if not named:
        sureness = "as its voltages show" if knowledge.chemistry_is_sure else "judging by its voltages so far"
        return f"The cell is taken for {prior.chemistry.label}, {sureness}."
    if prior.given.name == prior.chemistry.name and not prior.keeps_circuit:
        return f"The cell is taken for {prior.chemistry.label}, as was given."
    return f"The model {'started from' if knowledge.adopted else 'is'} the cell file {prior.given.name}."


def _problem(knowledge: Knowledge) -> str:
    given = f"The cell model {knowledge.prior.given.name} does not fit this pack"
    effect = "Until then, the SOC is a guess and the cells are not judged."
    if knowledge.looks_like:
        other = CHEMISTRIES[knowledge.looks_like]
        return f"{given}: its voltages look like {other.label}. Use --cell {other.name} or auto. {effect}"
    return (
        f"{given}: no cell of its kind gives these voltages for this current. Check the current's sign and "
        f"unit, --capacity-ah and --parallel, or try --cell auto. {effect}"
    )


def _refutation(knowledge: Knowledge) -> str:
    given_ah, seen_ah = knowledge.prior.given.capacity_ah, knowledge.estimate.rated.capacity_ah
    worn = " If all are right, the pack is worn out." * bool(seen_ah < given_ah)
    return (
        f"The data does not agree with the nameplate: the pack was given as {given_ah:g} Ah, but behaves "
        f"like one of about {float(f'{seen_ah:.2g}'):g} Ah. Check --capacity-ah (of one cell), --parallel "
        f"and the current's unit.{worn}"
    )


def _capacity(knowledge: Knowledge, nameplate: float) -> tuple[str, str]:
    """As each topic: what has been learned and what has not, either of which may be empty."""
    (capacity_ah, sigma), prior = known_capacity(knowledge), knowledge.prior
    if math.isnan(capacity_ah):
        return (
            "",
            "The capacity is not known yet. A discharge and a recharge over half of the range would show it.",
        )
    digits = max(2 - math.floor(math.log10(capacity_ah)), 0)
    digits += capacity_ah * sigma < 10**-digits
    text = f"The median cell holds {capacity_ah:.{digits}f} ± {capacity_ah * sigma:.{digits}f} Ah."
    is_plausible = PLAUSIBLE_HEALTH[0] < capacity_ah / prior.given.capacity_ah < PLAUSIBLE_HEALTH[1]
    if prior.sized and nameplate == UNTESTED and not is_plausible:
        given = f"That is far from the {prior.given.capacity_ah:.4g} Ah given"
        return text, f"{given}: check --capacity-ah, --parallel and the current's unit."
    ends = knowledge.estimate.rated.ends_covariance
    cures = ("one discharge below 15 %", "one full charge")
    if missing := [cure for k, cure in enumerate(cures) if ends[k, k] > FIXED_END_SIGMA**2]:
        return text, f"Part of the capacity is extrapolated: {' and '.join(missing)} would fix it."
    return text, ""


def _curve(knowledge: Knowledge) -> tuple[str, str]:
    low, high = (
        round(100 * min(max(soc, 0.0), 1.0)) if math.isfinite(soc) else 0 for soc in knowledge.soc_range
    )
    if not knowledge.refits or high - low < 100 * SHOWN_SOC:
        return (
            "",
            "" if knowledge.prior.keeps_circuit else "The voltage curve is still that of a typical cell.",
        )
    return f"The voltage curve has been seen from {low} to {high} % of charge.", ""


def _resistance(knowledge: Knowledge) -> tuple[str, str]:
    sigma = knowledge.estimate.resistance_sigma if knowledge.refits else math.inf
    if sigma > ROUGH_RESISTANCE_SIGMA:
        return "", "The resistance is not known yet. A few changes of load would show it."
    if sigma > KNOWN_RESISTANCE_SIGMA:
        return "", f"The resistance is known only to {100 * sigma:.0f} %. Larger steps of load would fix it."
    if set(knowledge.temperature_range_c) == {ASSUMED_TEMPERATURE_C}:  # there is no probe
        return "The resistance has been measured.", ""
    coldest, warmest = (round(celsius) for celsius in knowledge.temperature_range_c)
    return f"The resistance has been measured at {coldest}{f' to {warmest}' * (warmest > coldest)} °C.", ""


def _sensor(knowledge: Knowledge) -> tuple[str, str]:
    offset_a, sigma_a = knowledge.estimate.x[OFFSET_A], knowledge.estimate.sigma[OFFSET_A]
    parts = []
    if knowledge.adopted and abs(offset_a) > 3 * sigma_a:
        parts.append(
            f"reads {abs(offset_a):.2g} A too {'high' if offset_a > 0 else 'low'}, which is corrected"
        )
    if knowledge.adopted and dead_band_matters(knowledge.dead_band_a, knowledge.estimate.capacity_ah):
        parts.append(
            f"has shown nothing between 0 and {knowledge.dead_band_a:.2g} A, which widens the error bars"
        )
    return f"The current sensor {', and '.join(parts)}." if parts else "", ""
