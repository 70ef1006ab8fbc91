"""The one cell model. docs/theory.md has its equations."""

from functools import cached_property, lru_cache
from hashlib import sha256

import numpy as np
from numpy.typing import ArrayLike

from cell_agent import circuit as columns
from cell_agent.circuit import Circuit, look_up_many
from cell_agent.parameters import CellParameters
from cell_agent.samples import Floats
from cell_agent.tables import Table
from cell_agent.tabulate import tabulate


class CellModel(CellParameters):
    """An equivalent circuit: OCV, hysteresis, a series resistance and RC pairs."""

    @cached_property
    def circuit(self) -> Circuit:
        """The model as arrays, for kernels."""
        return tabulate(self)

    def __eq__(self, other: object) -> bool:
        """By the fields alone: pydantic would also compare the cached arrays."""
        names = CellModel.model_fields
        return isinstance(other, CellModel) and all(getattr(self, n) == getattr(other, n) for n in names)

    def __hash__(self) -> int:
        return hash((self.name, self.capacity_ah, self.r0_ohm))

    @cached_property
    def fingerprint(self) -> str:
        """Changes with whatever a filter's state rests on, and not with a name or a limit."""
        ignored = {"version", "name", "provenance", "limits", "estimator"}
        return sha256(self.model_dump_json(exclude=ignored, exclude_defaults=True).encode()).hexdigest()[:16]

    @cached_property
    def json_bytes(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()

    @property
    def plausible_voltage_v(self) -> tuple[float, float]:
        """Outside this range a reading says more about the sensor, or a failure, than about SOC."""
        return 0.85 * self.limits.min_voltage_v, 1.1 * self.limits.max_voltage_v

    @property
    def plausible_current_a(self) -> float:
        rated_a = max(self.limits.max_charge_a or 0, self.limits.max_discharge_a or 0)
        return max(25 * self.capacity_ah, 2 * rated_a)

    def scaled(self, capacity_ah: float) -> "CellModel":
        """A larger or smaller cell of the same make, or several in parallel."""
        return self if capacity_ah == self.capacity_ah else _scaled(self, capacity_ah)

    def ocv(self, soc: ArrayLike, temperature_c: ArrayLike = 25.0) -> Floats:
        return self._column(columns.OCV, soc, temperature_c)

    def ocv_slope(self, soc: ArrayLike, temperature_c: ArrayLike = 25.0, width: float = 0.02) -> Floats:
        """Volts per unit of SOC, over `width` around `soc`."""
        above, below = (self.ocv(np.add(soc, side * width / 2), temperature_c) for side in (1, -1))
        return (above - below) / width

    def soc_at(self, ocv_v: ArrayLike, temperature_c: float = 25.0) -> Floats:
        axis = self.circuit.soc
        soc = np.interp(np.asarray(ocv_v, dtype=float), self.ocv(axis, temperature_c), axis)
        return np.asarray(np.clip(soc, 0, 1))

    def hysteresis(self, soc: ArrayLike, temperature_c: ArrayLike = 25.0) -> Floats:
        return self._column(columns.HYSTERESIS, soc, temperature_c)

    def resistance(self, soc: ArrayLike, temperature_c: ArrayLike = 25.0, seconds: float = 10.0) -> Floats:
        """Ohms, as a small discharge pulse of this length measures them."""
        total = self._column(columns.R0, soc, temperature_c)
        for k, pair in enumerate(self.rc_pairs):
            r_ohm = self._column(columns.FIRST_PAIR + 2 * k, soc, temperature_c)
            total = total - r_ohm * np.expm1(-seconds / pair.tau_s)
        return total

    def voltage_error(
        self, soc: ArrayLike, temperature_c: ArrayLike = 25.0, overpotential_v: ArrayLike = 0.0
    ) -> Floats:
        """The standard deviation of the model's voltage error."""
        load_v = self._column(columns.LOAD_ERROR, soc, temperature_c) * np.asarray(overpotential_v)
        return np.asarray(np.hypot(self._column(columns.REST_ERROR, soc, temperature_c), load_v))

    def _column(self, column: int, soc: ArrayLike, temperature_c: ArrayLike) -> Floats:
        z, t = np.broadcast_arrays(np.array(soc, dtype=float), np.array(temperature_c, dtype=float))
        values = np.empty(z.size)
        look_up_many(self.circuit, column, z.flatten(), t.flatten(), values)
        return values.reshape(z.shape)


@lru_cache(maxsize=64)  # the packs of a fleet share one model
def _scaled(model: CellModel, capacity_ah: float) -> CellModel:
    size = capacity_ah / model.capacity_ah

    def resistance(table: Table | None) -> Table | None:
        return table and table.times(1 / size)

    charge_a, discharge_a = model.limits.max_charge_a, model.limits.max_discharge_a
    return model.replace(
        capacity_ah=capacity_ah,
        limits=model.limits.replace(
            max_charge_a=charge_a and charge_a * size, max_discharge_a=discharge_a and discharge_a * size
        ),
        r0_ohm=resistance(model.r0_ohm),
        r0_charge_ohm=resistance(model.r0_charge_ohm),
        rc_pairs=[
            pair.replace(r_ohm=resistance(pair.r_ohm), r_charge_ohm=resistance(pair.r_charge_ohm))
            for pair in model.rc_pairs
        ],
    )
