"""The parameters of a cell, field for field as a cell file holds them."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from cell_agent.network import RbfNetwork
from cell_agent.tables import RateTable, Record, Table, constant

FORMAT_VERSION = 2
"""Version 2 adds diffusion and `uncertainty.anchor_soc`."""


def _not_negative(table: Table) -> Table:
    if table.lowest < 0:
        raise ValueError(f"must not be negative, got {table.lowest:g}")
    return table


Positive = Annotated[float, Field(gt=0)]
Magnitude = Annotated[Table, AfterValidator(_not_negative)]


class Limits(Record):
    """The range that the cell should stay in."""

    min_voltage_v: Positive
    max_voltage_v: Positive
    min_temperature_c: float = -20.0
    max_temperature_c: float = 60.0
    min_charge_temperature_c: float = 0.0
    max_charge_a: Positive | None = None
    max_discharge_a: Positive | None = None

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        if self.min_voltage_v >= self.max_voltage_v or self.min_temperature_c >= self.max_temperature_c:
            raise ValueError("each minimum must lie below its maximum")
        return self


class RcPair(Record):
    """A resistor and a capacitor in parallel."""

    tau_s: Positive
    r_ohm: Magnitude
    r_charge_ohm: Magnitude | None = None
    """Takes the place of `r_ohm` while the resistor's current charges the cell."""
    saturation_c: Positive | None = None
    """The C-rate above which the voltage grows less than linearly, as that of charge transfer does."""
    diffusion_weight: Annotated[float, Field(ge=0)] | None = None
    """How much of `diffusion_soc` follows this resistor's current."""


class Uncertainty(Record):
    """How wrong the model may be, as standard deviations. The defaults suit figures from a datasheet."""

    rest_v: Magnitude = constant(0.012)
    """Voltage error without load."""
    load: Magnitude = constant(0.5)
    """Voltage error that comes and goes with load, as a share of the overpotential."""
    resistance: Annotated[float, Field(ge=0)] = 0.7
    """Lasting error of all resistances, as a share."""
    capacity: Annotated[float, Field(ge=0)] = 0.1
    """Error of the capacity, as a share."""
    soc: Annotated[float, Field(ge=0)] = 0.02
    """Shift of the OCV curve along the SOC axis, which no voltage reading can reveal."""
    anchor_soc: Magnitude | None = None
    """A further such shift, which changes with SOC: the error of not having seen full or empty."""

    @property
    def is_learned(self) -> bool:
        """Whether a pack taught the model. Only then can its ends be in doubt."""
        return self.anchor_soc is not None

    def widened(self) -> "Uncertainty":
        """For a model that stands for other makes of its chemistry: nothing below the defaults."""
        usual = Uncertainty()
        return Uncertainty(
            rest_v=self.rest_v.at_least(usual.rest_v.lowest),
            load=self.load.at_least(usual.load.lowest),
            resistance=max(self.resistance, usual.resistance),
            capacity=max(self.capacity, usual.capacity),
            soc=max(self.soc, usual.soc),
            anchor_soc=self.anchor_soc,
        )


class Provenance(Record):
    """Where the figures come from."""

    source: str = ""
    command: str = ""
    logs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class CellParameters(Record):
    """What a cell file holds. `CellModel` computes with it."""

    version: Literal[1, 2] = 1
    name: str = "cell"
    provenance: Provenance = Provenance()
    capacity_ah: Positive
    limits: Limits
    estimator: Literal["ekf", "plain-ekf", "ukf", "aekf", "pi", "rbf-ekf", "coulomb"] = "ekf"
    ocv_v: Table
    hysteresis_v: Magnitude = constant(0.0)
    """Half the distance between the rest voltages after charge and after discharge."""
    hysteresis_soc: Positive = 0.06
    """The change of SOC that takes the hysteresis from the middle to either side."""
    r0_ohm: Magnitude
    r0_charge_ohm: Magnitude | None = None
    rc_pairs: Annotated[tuple[RcPair, ...], Field(max_length=8)] = ()
    activation_k: Annotated[float, Field(ge=0, le=10_000)] = 2500.0
    """Activation energy over the gas constant. It carries resistances beyond their tables' temperatures."""
    coulombic_efficiency: RateTable | None = None
    available_capacity: RateTable | None = None
    """As a share of `capacity_ah`."""
    uncertainty: Uncertainty = Uncertainty()
    rbf: RbfNetwork | None = None
    diffusion_soc: Magnitude | None = None
    """How far the SOC at the electrodes' surface leads the cell's, after a long time at 1 C."""

    @model_validator(mode="after")
    def _ocv_rises(self) -> Self:
        ocv = self.ocv_v
        if ocv.soc[0] > 0.2 or ocv.soc[-1] < 0.8:
            raise ValueError("ocv_v needs entries from empty (soc 0) to full (soc 1)")
        if ocv.lowest <= 0 or ocv.highest > 20:
            raise ValueError(f"ocv_v must be one cell's, in volts; got {ocv.lowest:g} to {ocv.highest:g}")
        for row in ocv.values:
            if (falls := np.flatnonzero(np.diff(row) < 0)).size:
                raise ValueError(f"ocv_v must rise with SOC, but falls after soc {ocv.soc[falls[0]]:g}")
            if row[0] == row[-1]:
                raise ValueError(f"ocv_v must rise with SOC, but stays at {row[0]:g}")
        return self

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        half, room_c = np.array([0.5]), np.array([25.0])
        half_v, r0_ohm = self.ocv_v.sample(half, room_c).item(), self.r0_ohm.sample(half, room_c).item()
        if not self.limits.min_voltage_v < half_v < self.limits.max_voltage_v:
            raise ValueError(f"ocv_v is {half_v:g} V at half charge, outside the limits")
        if r0_ohm * self.capacity_ah > 2 * half_v:
            raise ValueError(f"r0_ohm must be in ohms: {r0_ohm:g} would take the whole voltage at C/2")
        return self
