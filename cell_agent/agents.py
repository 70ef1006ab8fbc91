"""An agent for each cell of a string. Each sees only its own voltage and temperature, and the current."""

import math

import numpy as np

from cell_agent.calibration import Calibration, by_period
from cell_agent.circuit import SECONDS_PER_HOUR
from cell_agent.errors import NewerStateError, StateError
from cell_agent.estimates import Estimates
from cell_agent.estimators import estimator_class
from cell_agent.estimators.base import Outputs
from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples, State, nested, within
from cell_agent.screening import UNKNOWN_CURRENT_C, Screen

STATE_VERSION = 2
LATE_SOC_SIGMA = 0.05


class CellAgents:
    """The results depend on the samples alone: not on their blocks, a checkpoint, or the other cells."""

    def __init__(
        self, model: CellModel, cells: int, estimator: str | None = None, initial_soc: float | None = None
    ) -> None:
        self.cells = cells
        self.estimator = estimator or model.estimator
        self._given = model
        self._start(np.full(cells, np.nan if initial_soc is None else initial_soc, dtype=float))

    def _start(self, soc: Floats) -> None:
        self.model, self._soc = self._given, soc
        """The one in use: as it was given, or as the last calibration has it."""
        self._screen = Screen(self.model, self.cells)
        self._filters = estimator_class(self.estimator)(self.model, soc)
        self._in_use: Calibration | None = None
        self._next: Calibration | None = None
        self._period = np.array([math.nan, 0.0, 0.0])
        """The present one, and the screen's totals as it began."""

    @property
    def takes_calibrations(self) -> bool:
        """The papers' estimators are there to be compared, and keep the model that they were given."""
        return self._filters.takes_calibrations

    def calibrate(self, calibration: Calibration) -> None:
        """Use a learned model from the end of the calibration's period on, or at once if that is past."""
        if len(calibration.soc) != self.cells:
            raise ValueError(f"expected a calibration of {self.cells} cells, got {len(calibration.soc)}")
        if self.takes_calibrations:
            self._next = calibration

    def restart(self, cell: int | None = None) -> None:
        """Forget a cell, counted from 1, or with None all cells and the learned model."""
        if cell is None:
            self._start(np.full(self.cells, math.nan))
            return
        self._soc[cell - 1] = math.nan
        self._filters.restart(cell - 1, estimator_class(self.estimator)(self.model, self._soc))
        if self._next:
            self._next = self._next.without(cell - 1)

    def step(self, samples: Samples) -> Estimates:
        shape = len(samples.time_s), self.cells
        if not (
            samples.voltage_v.shape == samples.temperature_c.shape == shape
            and len(samples.current_a) == shape[0]
            and (samples.reading_current_a is None or samples.reading_current_a.shape == shape)
        ):  # the kernels check no bounds
            raise ValueError(f"expected samples of {shape[0]} rows and {shape[1]} cells throughout")
        figures, reading = np.empty((4, *shape)), np.empty(shape, np.uint8)
        pieces = by_period(samples.time_s)
        for rows, period in pieces:
            if self._next and (period != self._next.period):
                self._adopt(self._next)
            if period != self._period[0]:
                self._period[:] = period, *self._screen.totals
            inputs = self._screen(samples if len(pieces) == 1 else samples[rows], reading[rows])
            self._filters.step(inputs, Outputs._make(figures[:, rows]))
        if shape[0]:
            self._soc = figures[0, -1].copy()
        return Estimates(figures[0], figures[1], figures[2], figures[3], reading)

    def state(self) -> State:
        state = {
            "version": np.array(STATE_VERSION),
            "made_by": np.array(self._made_by),
            "soc": self._soc.copy(),
            "period": self._period.copy(),
        }
        for name, calibration in (("in_use", self._in_use), ("next", self._next)):
            state |= nested(name, calibration.state()) if calibration else {}
        return state | self._screen.state() | nested("filter", self._filters.state())

    def restore(self, state: State) -> list[str]:
        """Resume from `state()`. Returns a sentence for each thing that changed settings made it reset."""
        try:
            return self._restore(state)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise StateError(f"the cell agents' saved state is damaged: {error!r}") from error

    @property
    def _made_by(self) -> str:
        return f"{self.estimator} {self._given.fingerprint}"

    def _adopt(self, calibration: Calibration) -> None:
        """A calibration that comes late cannot say where the cells are now: they keep their SOC."""
        capacity_ah = calibration.model.capacity_ah
        soc, sigma = self._soc, np.full(self.cells, LATE_SOC_SIGMA)
        if calibration.period == self._period[0]:
            moved_ah, gap_s = np.subtract(self._screen.totals, self._period[1:])
            soc = calibration.soc + moved_ah / (capacity_ah * calibration.capacity_scale)
            sigma = np.hypot(calibration.soc_sigma, UNKNOWN_CURRENT_C * gap_s / SECONDS_PER_HOUR)
        self._filters = self._filters.calibrated(calibration, np.clip(soc, 0, 1), sigma)
        self._use(calibration)
        self._next = None

    def _use(self, calibration: Calibration) -> None:
        self._in_use, self.model = calibration, calibration.model
        self._screen.calibrate(calibration)

    def _restore(self, state: State) -> list[str]:
        if int(state["version"]) > STATE_VERSION:
            raise NewerStateError("the cell agents' state was saved by a newer release; upgrade packwatch")
        if len(state["soc"]) != self.cells:
            return [f"The pack had {len(state['soc'])} cells and now has {self.cells}: SOC starts afresh."]
        self._soc = np.array(state["soc"], dtype=float)
        self._screen.restore(state)
        made_by = str(state["made_by"])
        if made_by != self._made_by:
            self._filters = estimator_class(self.estimator)(self.model, self._soc)
            changed = "cell model" if made_by.startswith(f"{self.estimator} ") else "estimator"
            return [f"The {changed} has changed: the filters start again from each cell's last SOC."]
        if saved := within(state, "in_use"):
            self._use(calibration := Calibration.from_state(saved))
            self._filters = self._filters.calibrated(calibration, self._soc, calibration.soc_sigma)
        self._next = Calibration.from_state(saved) if (saved := within(state, "next")) else None
        self._period[:] = state.get("period", self._period)
        self._filters.restore(within(state, "filter"))
        return []
