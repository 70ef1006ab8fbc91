"""A seeded pack on the cell model, with a duty, imperfect sensors and faults to plant."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples
from cell_agent.simulator import CellSimulator

Duty = Literal["cycling", "commute", "storage", "parked"]
HOUR_S, DAY_S = 3600.0, 86400.0

# How healthy cells and sensors vary, as standard deviations.
CAPACITY_SIGMA, RESISTANCE_SIGMA, SOC_SIGMA = 0.008, 0.03, 0.005
LEAK_SIGMA_PER_DAY = 0.00005
VOLTAGE_NOISE_V, VOLTAGE_OFFSET_V = 0.0006, 0.001
CURRENT_NOISE_C, CURRENT_OFFSET_C, CURRENT_GAIN = 0.002, 0.001, 0.005
GRADIENT_C, DAILY_SWING_C = 6.0, 4.0
EMPTY_SOC, FULL_SOC = 0.12, 0.95
"""Where the pack's own BMS stops its emptiest and its fullest cell."""
BALANCE_ABOVE_SOC, BALANCE_TO_SOC = 0.8, 0.003


@dataclass(frozen=True, slots=True)
class Fault:
    kind: Literal["low_capacity", "high_resistance", "self_discharge", "imbalance"]
    cell: int
    """Counted from 1."""
    size: float
    """The share of capacity lost, the share of resistance added, the SOC lost per day, or the SOC offset."""
    from_s: float = 0.0
    """Since the first row."""


class PackSimulator:
    """`model` is that of one series position. The samples do not depend on how many are asked for at once.

    With `bleed_c_rate`, a passive balancer bleeds the high cells whenever the pack rests nearly full.
    """

    def __init__(
        self,
        model: CellModel,
        series: int,
        faults: Sequence[Fault] = (),
        seed: int = 0,
        step_s: float = 10.0,
        start_s: float = 0.0,
        duty: Duty = "cycling",
        ambient_c: float = 22.0,
        bleed_c_rate: float = 0.0,
    ) -> None:
        if outside := [fault.cell for fault in faults if not 1 <= fault.cell <= series]:
            raise ValueError(f"a pack of {series} cells has no cell {outside[0]}")
        self.model, self.step_s, self.start_s, self.ambient_c = model, step_s, start_s, ambient_c
        self.bleed_c_rate = bleed_c_rate
        self._random = random = np.random.default_rng(seed)
        self.cells = CellSimulator(
            model,
            soc=0.85 + random.normal(0, SOC_SIGMA, series),
            capacity_scale=1 + random.normal(0, CAPACITY_SIGMA, series),
            resistance_scale=1 + random.normal(0, RESISTANCE_SIGMA, series),
            leak_per_day=np.abs(random.normal(0, LEAK_SIGMA_PER_DAY, series)),
        )
        self.warmer_c = GRADIENT_C * (np.sin(np.linspace(0, math.pi, series)) - 0.5)
        self._offset_v = random.normal(0, VOLTAGE_OFFSET_V, series)
        self._offset_c, self._gain = random.normal(0, CURRENT_OFFSET_C), random.normal(1, CURRENT_GAIN)
        self._faults = sorted(faults, key=lambda fault: fault.from_s)
        self._rows = 0
        self._plant()
        self._stretches = self._simulate(duty)
        self._ahead: tuple[Samples, Floats] | None = None
        self.soc = self.cells.soc.copy()
        """The true SOC at the last row given out."""
        self.true_soc = np.empty((0, series))
        """(rows, cells) The true SOC throughout the last run."""

    @property
    def capacity_ah(self) -> Floats:
        return np.asarray(self.model.capacity_ah * self.cells.capacity_scale)

    def run(self, rows: int) -> Samples:
        """The next `rows` samples."""
        blocks: list[Samples] = []
        socs: list[Floats] = []
        while rows > 0 or not blocks:
            samples, soc = self._ahead or next(self._stretches)
            self._ahead = (samples[rows:], soc[rows:]) if rows < len(samples) else None
            blocks.append(samples[:rows])
            socs.append(soc[:rows])
            rows -= len(samples)
        self.true_soc = np.concatenate(socs)
        if len(self.true_soc):
            self.soc = self.true_soc[-1]
        return Samples.concatenate(blocks)

    def _simulate(self, duty: Duty) -> Iterator[tuple[Samples, Floats]]:
        while True:
            for c_rate in getattr(self, f"_{duty}")():
                while len(c_rate):
                    self._plant()
                    rows = len(c_rate)
                    if self._faults:
                        rows = min(rows, math.ceil(self._faults[0].from_s / self.step_s) - self._rows)
                    yield self._measure(c_rate[:rows])
                    c_rate = c_rate[rows:]

    def _plant(self) -> None:
        while self._faults and math.ceil(self._faults[0].from_s / self.step_s) <= self._rows:
            fault, cells = self._faults.pop(0), self.cells
            i = fault.cell - 1
            match fault.kind:
                case "low_capacity":  # less electrode area, so more resistance too
                    cells.capacity_scale[i] = 1 - fault.size
                    cells.resistance_scale[i] /= 1 - fault.size
                case "high_resistance":
                    cells.resistance_scale[i] *= 1 + fault.size
                case "self_discharge":
                    cells.leak_per_day[i] = fault.size
                case "imbalance":
                    cells.soc[i] += fault.size

    def _measure(self, c_rate: Floats) -> tuple[Samples, Floats]:
        random, rows, capacity_ah = self._random, len(c_rate), self.model.capacity_ah
        time_s = (self._rows + np.arange(rows)) * self.step_s
        self._rows += rows
        ambient_c = self.ambient_c - DAILY_SWING_C * np.cos(2 * math.pi * time_s / DAY_S)
        temperature_c = ambient_c[:, None] + self.warmer_c
        balancing = self._balance(c_rate) if self.bleed_c_rate else None
        through = c_rate if balancing is None else c_rate[:, None] - self.bleed_c_rate * balancing
        voltage_v, soc = self.cells.run(self.step_s, through * capacity_ah, temperature_c)
        voltage_v += self._offset_v + VOLTAGE_NOISE_V * random.standard_normal(voltage_v.shape)
        sensed = self._gain * c_rate + self._offset_c + random.normal(0, CURRENT_NOISE_C, rows)
        readings = (sensed * capacity_ah).round(3), voltage_v.round(3), temperature_c.round()
        return Samples(self.start_s + time_s, *readings, balancing=balancing), soc

    def _balance(self, c_rate: Floats) -> Floats:
        soc = self.cells.soc
        allowed = not c_rate.any() and np.median(soc) > BALANCE_ABOVE_SOC
        rows = allowed * (soc - soc.min() - BALANCE_TO_SOC) * HOUR_S / (self.bleed_c_rate * self.step_s)
        return np.asarray(np.arange(len(c_rate))[:, None] < rows, float)

    # Duties yield stretches of C-rates. Each is made only when the one before has been simulated.

    def _cycling(self) -> Iterator[Floats]:
        yield self._rest(300)
        yield self._discharge(self._random.uniform(0.5, 0.65), c_rate=0.7)
        yield self._rest(600)
        yield self._charge(c_rate=0.7)
        yield self._rest(300)

    def _commute(self) -> Iterator[Floats]:
        for hour in (7.5, 17.5):
            yield self._rest_until(hour + self._random.uniform(-0.5, 0.5))
            yield self._discharge(self._random.uniform(0.1, 0.28), c_rate=0.35)
        yield self._rest_until(21)
        if self.cells.soc.mean() < 0.65:
            yield self._charge(c_rate=0.2)

    def _storage(self) -> Iterator[Floats]:
        yield self._rest_until(9)
        yield self._charge(c_rate=0.2, most=self._random.uniform(0.3, 1.2), full=0.99)
        yield self._rest_until(17)
        yield self._discharge(self._random.uniform(0.35, 0.65), c_rate=0.08, hold_s=900, regenerates=False)

    def _parked(self) -> Iterator[Floats]:
        yield self._rest(6 * HOUR_S)

    def _rest(self, seconds: float) -> Floats:
        return np.zeros(math.ceil(seconds / self.step_s))

    def _rest_until(self, hour: float) -> Floats:
        return self._rest((hour * HOUR_S - self._rows * self.step_s) % DAY_S)

    def _discharge(self, depth: float, c_rate: float, hold_s: float = 20, regenerates: bool = True) -> Floats:
        """A load that changes every `hold_s` about a mean of `c_rate`, between town and open road."""
        depth = min(depth, np.min((self.cells.soc - EMPTY_SOC) * self.cells.capacity_scale))
        time_s = np.arange(0, 3 * max(depth, 0) / c_rate * HOUR_S, self.step_s)
        if not len(time_s):
            return time_s
        pieces, legs = (time_s // hold_s).astype(int), (time_s // (15 * hold_s)).astype(int)
        demand = self._random.gamma(2.0, 0.7, pieces[-1] + 1) - (0.4 if regenerates else 0.0)
        load = c_rate * demand[pieces] * self._random.uniform(0.4, 1.6, legs[-1] + 1)[legs]
        load = np.minimum(load, 3.5 * c_rate)
        return np.asarray(-load[np.maximum.accumulate(np.cumsum(load)) * self.step_s / HOUR_S <= depth])

    def _charge(self, c_rate: float, most: float = 1.0, full: float = FULL_SOC) -> Floats:
        """Constant current, then a third of it for the last tenth."""
        room = max(min(most, np.min((full - self.cells.soc) * self.cells.capacity_scale)), 0.0)
        per_row, slow = c_rate * self.step_s / HOUR_S, min(room, 0.1)
        return np.repeat([c_rate, c_rate / 3], [int((room - slow) / per_row), int(3 * slow / per_row)])
