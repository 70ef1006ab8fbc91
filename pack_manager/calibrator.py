"""Runs a pack's learner by the periods of sample time, and turns its lessons into calibrations."""

import math

import numpy as np

from cell_agent.calibration import NEW_CELL_SIGMA, Calibration
from cell_agent.samples import State, nested, within
from pack_manager.learning.equations import HIDDEN_A, OFFSET_A
from pack_manager.learning.estimate import UNKNOWN_SOC
from pack_manager.learning.learner import Learner
from pack_manager.memory import Memory

LEAST_SOC_SIGMA = 0.002
LARGEST_OFFSET_SIGMA = 0.01
"""An agent that was told more doubt than this would stray from the others on the noise of a flat curve."""
UNLEARNED_OFFSET_C_RATE = 0.01


class Calibrator:
    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self._cells = np.empty((4, 0))
        """As the pending refit began: each cell's SOC offset, its sigma, capacity and resistance."""
        self._period = math.nan
        self._made: Calibration | None = None

    def begin(self, memory: Memory, period: float, time_s: float) -> None:
        if self.learner.begin(time_s):
            cells, self._period = memory.cells, period
            sigma = np.minimum(cells["offset_sigma"], LARGEST_OFFSET_SIGMA) * (len(cells) > 1)
            self._cells = np.array(
                [cells["offset"], sigma, 1 - cells["loss"], np.maximum(1 + cells["rise"], 0.2)]
            )

    def calibration(self) -> Calibration | None:
        """That of the pending refit, for which it waits."""
        lesson = self.learner.lesson()
        if lesson and lesson.model and not self._made:
            offset, sigma, capacity_scale, resistance_scale = self._cells
            knowledge, soc = lesson.knowledge, self.learner.soc_at_begin(lesson.knowledge)
            estimate, learned = knowledge.estimate, knowledge.adopted
            self._made = Calibration(
                self._period,
                lesson.model,
                (soc + offset) if learned else np.full(len(offset), math.nan),
                np.hypot(np.clip(estimate.soc_sigma, LEAST_SOC_SIGMA, UNKNOWN_SOC), sigma),
                capacity_scale,
                resistance_scale,
                float(estimate.x[OFFSET_A]),
                float(estimate.sigma[OFFSET_A])
                if learned
                else UNLEARNED_OFFSET_C_RATE * lesson.model.capacity_ah,
                knowledge.dead_band_a,
                float(estimate.x[HIDDEN_A]),
            )
        return self._made

    def soc_now(self, calibration: Calibration) -> float:
        """The reference cell's, on the calibration's model."""
        counted = self.learner.counted_since_begin() / calibration.model.capacity_ah
        return float(np.mean(calibration.soc - self._cells[0]) + counted)

    def forget(self, cell: int) -> None:
        """A cell, counted from 0, is new: the pending calibration is not to hand it the old one's figures."""
        if self._cells.size:
            self._cells[:, cell], self._made = (0.0, NEW_CELL_SIGMA, 1.0, 1.0), None

    def finish(self) -> None:
        self.learner.finish()
        self._made = None

    def state(self) -> State:
        return nested("learner", self.learner.state()) | {
            "cells": self._cells.copy(),
            "period": np.array(self._period),
        }

    def restore(self, state: State) -> None:
        self.learner.restore(within(state, "learner"))
        self._cells, self._period, self._made = np.array(state["cells"], float), float(state["period"]), None
