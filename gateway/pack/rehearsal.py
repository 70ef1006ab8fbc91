"""Calls the kernels on made-up samples, in acts that separate processes can compile side by side."""

import numpy as np

from cell_agent.agents import CellAgents
from cell_agent.estimates import Estimates
from cell_agent.library import load_cell
from cell_agent.samples import Samples
from gateway.config.pack import PackSettings
from gateway.pack.cells import FIRST_GUESS, group_model
from gateway.pack.order import OrderGuard
from gateway.wire.decimals import pack_columns, unpack_columns
from gateway.wire.results import with_cells
from pack_manager.learning.rehearsal import compile_kernels
from pack_manager.manager import PackManager
from pack_manager.simulation import PackSimulator

COMPARISON, LEARNER, FIGURES, ORDER, SIMULATOR = "comparison", "learner", "figures", "order", "simulator"
"""Any other act is the name of an estimator."""
CELLS = 2


def acts_for(settings: PackSettings, judges: bool = True) -> list[str]:
    """The slowest to compile come first. Separate agents do not judge."""
    estimator = settings.estimator or group_model(settings).estimator
    if not judges:
        return [estimator, ORDER]
    return [COMPARISON, estimator, *[LEARNER] * settings.learn, FIGURES, ORDER]


def rehearse(act: str) -> None:
    ones, model = np.ones((1, CELLS)), load_cell(FIRST_GUESS)
    samples = Samples(np.zeros(1), np.zeros(1), 3.7 * ones, 25 * ones)
    if act == COMPARISON:
        estimates = Estimates(ones / 2, ones / 10, 3.7 * ones, 0 * ones, np.zeros(ones.shape, np.uint8))
        PackManager(model, CELLS, learn=False).step(samples, estimates)
    elif act == LEARNER:
        compile_kernels()
    elif act == FIGURES:
        with_cells(b"{}", PackManager(model, CELLS, learn=False).report().cells)
        unpack_columns(pack_columns([ones[0]]), [CELLS])
    elif act == ORDER:
        OrderGuard().filter(samples)
    elif act == SIMULATOR:
        PackSimulator(model, CELLS).run(1)
    else:
        CellAgents(model, CELLS, act).step(samples)
