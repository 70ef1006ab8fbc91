"""An agent for each cell of a string. Each sees only its own voltage and temperature, and the current."""

from functools import lru_cache
from hashlib import sha256

import numpy as np

from cell_agent.errors import NewerStateError, StateError
from cell_agent.estimates import Estimates
from cell_agent.estimators import estimator_class
from cell_agent.estimators.base import Outputs
from cell_agent.model import CellModel
from cell_agent.samples import Samples, State
from cell_agent.screening import Screen

STATE_VERSION = 1


class CellAgents:
    """The results depend on the samples alone: not on their blocks, a checkpoint, or the other cells."""

    def __init__(
        self, model: CellModel, cells: int, estimator: str | None = None, initial_soc: float | None = None
    ) -> None:
        self.model = model
        self.cells = cells
        self.estimator = estimator or model.estimator
        self._soc = np.full(cells, np.nan if initial_soc is None else initial_soc, dtype=float)
        self._screen = Screen(model, cells)
        self._filters = estimator_class(self.estimator)(model, self._soc)
        self._made_by = f"{self.estimator} {_fingerprint(model)}"

    def step(self, samples: Samples) -> Estimates:
        shape = len(samples.time_s), self.cells
        if not (
            samples.voltage_v.shape == samples.temperature_c.shape == shape
            and len(samples.current_a) == shape[0]
            and (samples.reading_current_a is None or samples.reading_current_a.shape == shape)
        ):  # the kernels check no bounds
            raise ValueError(f"expected samples of {shape[0]} rows and {shape[1]} cells throughout")
        inputs, reading = self._screen(samples)
        outputs = Outputs(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape))
        self._filters.step(inputs, outputs)
        if shape[0]:
            self._soc = outputs.soc[-1].copy()
        return Estimates(*outputs, reading)

    def state(self) -> State:
        return {
            "version": np.array(STATE_VERSION),
            "made_by": np.array(self._made_by),
            "soc": self._soc.copy(),
            "string": self._screen.string.copy(),
            "cells": self._screen.cells.copy(),
        } | {f"filter.{name}": array for name, array in self._filters.state().items()}

    def restore(self, state: State) -> list[str]:
        """Resume from `state()`. Returns a sentence for each thing that changed settings made it reset."""
        try:
            return self._restore(state)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise StateError(f"the cell agents' saved state is damaged: {error!r}") from error

    def _restore(self, state: State) -> list[str]:
        if int(state["version"]) > STATE_VERSION:
            raise NewerStateError("the cell agents' state was saved by a newer release; upgrade packwatch")
        if len(state["soc"]) != self.cells:
            return [f"The pack had {len(state['soc'])} cells and now has {self.cells}: SOC starts afresh."]
        self._soc = np.array(state["soc"], dtype=float)
        self._screen.string[...], self._screen.cells[...] = state["string"], state["cells"]
        made_by = str(state["made_by"])
        if made_by != self._made_by:
            self._filters = estimator_class(self.estimator)(self.model, self._soc)
            changed = "cell model" if made_by.startswith(f"{self.estimator} ") else "estimator"
            return [f"The {changed} has changed: the filters start again from each cell's last SOC."]
        own = {name.removeprefix("filter."): state[name] for name in state if name.startswith("filter.")}
        self._filters.restore(own)
        return []


@lru_cache(maxsize=64)
def _fingerprint(model: CellModel) -> str:
    """Changes with whatever a filter's state rests on, and not with a name or a limit."""
    ignored = {"version", "name", "provenance", "limits", "estimator"}
    return sha256(model.model_dump_json(exclude=ignored, exclude_defaults=True).encode()).hexdigest()[:16]
