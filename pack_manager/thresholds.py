"""When alerts are raised."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Share = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
Duration = Annotated[float, Field(ge=0)]
ORDERED = (
    ("voltage_min_v", "voltage_max_v"),
    ("temperature_min_c", "temperature_max_c"),
    ("self_discharge_per_day", "critical_self_discharge_per_day"),
)
"""Where both of a pair are set, the first must be the lower."""


class Thresholds(BaseModel):
    """The sizes that matter. A field's docstring is its entry in the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)

    imbalance_soc: Share = 0.03
    """A cell's SOC offset from the pack's median, 0..1, that counts as imbalance."""
    spread_soc: Share = 0.06
    """The SOC spread, 0..1, at which a pack with no single culprit is out of balance."""
    capacity_loss: Share = 0.05
    """The share of the median capacity that a weak cell lacks."""
    resistance_rise: Positive = 0.25
    """The share by which a cell's resistance exceeds the median, at equal temperature."""
    self_discharge_per_day: Positive = 0.005
    """The SOC, 0..1, that a leaking cell loses per day beyond the others."""
    critical_self_discharge_per_day: Positive = 0.05
    """The leak that is critical."""
    evidence_sigmas: Positive = 3.0
    """A diagnosis needs its figure past the threshold, and this many sigmas past half the threshold."""
    diagnosis_hold_s: Duration = 1800.0
    """How much data must support a diagnosis before it is raised."""
    diagnosis_clear_s: Duration = 21600.0
    """How much data must refute a diagnosis before it clears."""
    voltage_max_v: Positive | None = None
    """Highest cell voltage. By default 50 mV above the cell model's limit."""
    voltage_min_v: Positive | None = None
    """Lowest cell voltage. By default 50 mV below the cell model's limit."""
    critical_margin_v: Positive = 0.15
    """How far past a voltage limit is critical."""
    temperature_max_c: float | None = None
    """Highest cell temperature. By default the cell model's limit."""
    temperature_min_c: float | None = None
    """Lowest cell temperature. By default the cell model's limit."""
    critical_margin_c: Positive = 10.0
    """How far above the highest temperature is critical."""
    charge_max_a: Positive | None = None
    """Highest charging current of the pack. By default the cell model's limit."""
    discharge_max_a: Positive | None = None
    """Highest discharging current of the pack. By default the cell model's limit."""
    hold_s: Duration = 30.0
    """How long a limit must be passed, or a sensor be wrong, before a warning is raised."""
    critical_hold_s: Duration = 5.0
    """How long a limit must be passed by its critical margin before that is raised."""
    clear_s: Duration = 300.0
    """How long readings must be normal again before a limit or sensor alert clears."""
    stale_s: Positive = 120.0
    """How long a signal may be silent while others go on. Signals that are always slow get longer."""
    pack_voltage_mismatch: Share = 0.025
    """The share by which the sum of the cells may differ from the measured pack voltage."""

    @model_validator(mode="after")
    def _do_not_contradict(self) -> Self:
        for lower, upper in ORDERED:
            low, high = getattr(self, lower), getattr(self, upper)
            if {lower, upper} <= self.model_fields_set and None not in (low, high) and low >= high:
                raise ValueError(f"{lower} = {low:g} must be below {upper} = {high:g}")
        return self
