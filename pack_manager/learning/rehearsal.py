"""Runs the learner once on a made-up discharge, so that no pack has to wait for its kernels to compile."""

from functools import cache

import numpy as np

from cell_agent.library import load_cell
from pack_manager.learning.digest import Digest, close_point
from pack_manager.learning.learner import Learner

ROWS, STEP_S = 20, 60.0


@cache
def compile_kernels() -> None:
    model = load_cell("nmc")
    time_s, current_a = STEP_S * np.arange(ROWS), np.full(ROWS, -model.capacity_ah / 2)
    volts = np.linspace(3.9, 3.8, ROWS).reshape(ROWS, 1)
    learner = Learner(model, sized=True, choose_chemistry=False)
    learner.take(time_s, current_a, volts, np.full_like(volts, 25.0), np.zeros(volts.shape, np.uint8))
    learner.review()  # unlike a refit, it is sure to run in this thread
    close_point(Digest.blank(pairs=0, room=1))
