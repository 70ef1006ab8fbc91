"""Every estimator on the same real logs, none of which the model was fitted on."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.estimators.cells import Cell, fitted
from benchmarks.estimators.runs import SETTLING_S, Run
from cell_agent import CellModel
from cell_agent.estimators import ESTIMATORS

SCENARIOS = ("as logged", "guess of 50 %", "offset of C/50", "start at 70 %")
PLOTTED = ("la92_25c", "udds_m10c", "dyn10_15c")


def staged(run: Run, scenario: str, capacity_ah: float) -> tuple[Run, float | None]:
    """The log as a scenario has it, and the guess."""
    if scenario == "offset of C/50":
        return run.misread(current_a=capacity_ah / 50), None
    if scenario == "start at 70 %":
        return run.below(0.7), None
    return run, 0.5 if scenario == "guess of 50 %" else None


def score(model: CellModel, capacity_ah: float, runs: list[Run], estimator: str) -> tuple[list[float], float]:
    """The mean RMSE in each scenario, and the share of all errors that lie within two sigma."""
    rmses, inside = np.zeros((len(SCENARIOS), len(runs))), []
    for s, r in np.ndindex(rmses.shape):
        run, guess = staged(runs[r], SCENARIOS[s], capacity_ah)
        estimates = run.estimate(model, estimator, guess)
        error = estimates.soc - run.soc
        rmses[s, r] = run.rmse(100 * error)
        inside.append(np.mean((np.abs(error) <= 2 * estimates.soc_sigma)[run.elapsed_s >= SETTLING_S]))
    return list(rmses.mean(axis=1)), float(np.mean(inside))


def plot(data: Path, suites: dict[str, tuple[Cell, list[Run]]], path: Path) -> None:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    columns = figure.subplots(2, len(suites), sharey="row").T
    for column, (title, (cell, runs)) in zip(columns, suites.items(), strict=True):
        chosen = next(run for run in runs if run.name in PLOTTED)
        for axes, scenario, limit in zip(column, SCENARIOS[2:], (8, 20), strict=True):
            run, guess = staged(chosen, scenario, cell.capacity_ah)
            for name in ESTIMATORS:
                style = (
                    {"color": "black", "linewidth": 1.8, "zorder": 3} if name == "ekf" else {"linewidth": 1}
                )
                axes.plot(
                    run.elapsed_s / 3600, run.error(fitted(cell, data), name, guess), label=name, **style
                )
            axes.set(ylim=(-limit, limit))
            axes.set_title(f"{title.split(',')[0]} {run.name}, {scenario}", fontsize=10)
            axes.grid(alpha=0.3)
    figure.supxlabel("hours", fontsize=10)
    figure.supylabel("SOC error, points", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(ESTIMATORS))
    figure.savefig(path, dpi=90)
