"""Each paper's own experiment. Without its logs, its cell is simulated or a public one stands in."""

from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.estimators.cells import NCA, fitted
from benchmarks.estimators.runs import SETTLING_S, Run, drive, pulses
from cell_agent import CellModel, load_cell
from cell_agent.identification.capacity import available_capacity
from cell_agent.identification.fit import fit_cell
from cell_agent.simulator import CellSimulator

# Chen's Table III: R0, R1, C1, R2, C2.
CHEN_TRUE = (0.0013, 0.0042, 17111, 0.0024, 440.57)
CHEN_WRONG = (
    (0.0020, 0.0060, 20000, 0.0030, 650),
    (0.0008, 0.0030, 13000, 0.0010, 200),
    (0.0008, 0.0060, 20000, 0.0010, 200),
)
# As long as the standard cycles, and using as much of a 20 Ah cell as Chen's Table II says.
URBAN_A = drive(1370, mean_a=-11.0, spread_a=15.0)
HIGHWAY_A = drive(765, mean_a=-24.0, spread_a=12.0)
XU_GAO_STARTS = ((1.0, 0.8), (0.7, 0.5), (0.0, 0.2), (0.3, 0.5))
YAN_LOGS = {"25": "25c", "10": "10c", "0": "0c", "-10": "m10c", "-20": "m20c"}


def _chen_cell(r0: float, r1: float, c1: float, r2: float, c2: float) -> CellModel:
    pairs = [{"tau_s": r2 * c2, "r_ohm": r2}, {"tau_s": r1 * c1, "r_ohm": r1}]
    return load_cell("chen2013").replace(r0_ohm=r0, rc_pairs=pairs)


def chen_pulse_test(noise_v: float) -> Run:
    """Its figure 4: pulses of 48 A in and 75 A out, five minutes at 1 C, and 45 minutes of rest."""
    cycle_a = np.repeat([0.0, -75, 0, 48, 0, -20, 0], [10, 10, 40, 10, 40, 300, 2700])
    return Run.simulate(CellSimulator(load_cell("chen2013"), 1.0), np.tile(cycle_a, 11), noise_v=noise_v)


def chen_identification() -> float:
    """The largest error among Table III's five parameters, in percent."""
    model = fit_cell([chen_pulse_test(noise_v=0.001).as_log()], 20.0, method="chen").model
    fast, slow = ((pair.r_ohm.highest, pair.tau_s / pair.r_ohm.highest) for pair in model.rc_pairs)
    return float(100 * np.abs(np.divide([model.r0_ohm.highest, *slow, *fast], CHEN_TRUE) - 1).max())


def chen_unknown_start(estimator: str) -> float:
    """Seconds from a guess of 0 % to within 2 points of a full cell."""
    cell = load_cell("chen2013")
    run = Run.simulate(CellSimulator(cell, 1.0), URBAN_A)
    return run.within_s(run.error(cell, estimator, guess=0.0), 2)


def chen_current_noise(estimator: str, rate_hz: int) -> float:
    """The most that noise of variance 10 A^2 moves the settled SOC, in points: the median of five draws."""
    cell = load_cell("chen2013")
    run = Run.simulate(CellSimulator(cell, 1.0), URBAN_A.repeat(rate_hz), 1 / rate_hz)
    clean = run.error(cell, estimator, guess=1.0)
    noises_a = np.random.default_rng(1).normal(0, np.sqrt(10), (5, len(clean)))
    moved = [run.misread(noise_a).error(cell, estimator, guess=1.0) - clean for noise_a in noises_a]
    return float(np.median([np.abs(points[run.elapsed_s >= SETTLING_S]).max() for points in moved]))


def chen_wrong_parameters(estimator: str) -> list[float]:
    """The most that each of Table III's wrong groups moves the SOC, in points."""
    cell = load_cell("chen2013")
    run = Run.simulate(CellSimulator(cell, 1.0), HIGHWAY_A)
    wrong = [_chen_cell(*group) for group in CHEN_WRONG]
    right = run.error(cell, estimator, guess=1.0)
    return [float(np.abs(run.error(model, estimator, guess=1.0) - right).max()) for model in wrong]


def charkhgard_unseen_logs(data: Path, estimator: str) -> list[float]:
    """The RMSE on each drive at room temperature that the network was not trained on."""
    runs = NCA.runs(data, "us06_25c", "hwfet_25c", "la92_25c")
    return [run.rmse(run.error(fitted(NCA, data), estimator)) for run in runs]


def charkhgard_restart(data: Path, estimator: str) -> list[float]:
    """Each drive from 65 % on, with a guess of empty: the error after 150 s, in points."""
    runs = [run.below(0.65) for run in NCA.runs(data, "us06_25c", "hwfet_25c", "la92_25c")]
    errors = [run.error(fitted(NCA, data), estimator, guess=0.0)[:, 0] for run in runs]
    return [abs(float(np.interp(150, run.elapsed_s, e))) for run, e in zip(runs, errors, strict=True)]


@cache
def yan_models(data: Path) -> dict[str, CellModel]:
    tables = fitted(NCA, data)
    return {
        "temperature tables": tables,
        "25 °C only": fitted(NCA, data, "ocv_25c", "hppc_25c", "mixed[12]_25c").replace(activation_k=0),
        "tables and available capacity": tables.replace(available_capacity=available_capacity(tables)),
    }


def yan_by_temperature(
    data: Path, model: CellModel, estimator: str, offset_v: float = 0.0, guess: float | None = None
) -> dict[str, float]:
    """The RMSE on the LA92 drive at each temperature."""
    runs = {name: NCA.runs(data, f"la92_{suffix}")[0] for name, suffix in YAN_LOGS.items()}
    return {
        c: run.rmse(run.misread(voltage_v=offset_v).error(model, estimator, guess)) for c, run in runs.items()
    }


def xu_wrong_start(estimator: str) -> tuple[float, float]:
    """Seconds from a guess of 60 % to within 2 points of a full cell, and the largest error from then on.

    The paper's point is that one RC pair will do. So the simulated cell has Chen's two.
    """
    cell, chen = load_cell("xu2014"), load_cell("chen2013")
    true = cell.replace(r0_ohm=chen.r0_ohm, rc_pairs=chen.rc_pairs)
    run = Run.simulate(CellSimulator(true, 1.0), np.tile(URBAN_A, 4))
    error = run.error(cell, estimator, guess=0.6)
    return run.within_s(error, 2), float(np.abs(error[run.elapsed_s >= SETTLING_S]).max())


def xu_gao_wrong_start(estimator: str, soc: float, guess: float) -> float:
    """The error at the end of a pulsed charge (from below a half) or discharge to 5 % from the end."""
    cell = load_cell("xu-gao")
    sign, way = (1, 0.95 - soc) if soc < 0.5 else (-1, soc - 0.05)
    current_a = pulses(sign * cell.capacity_ah / 2, round(way / 0.05), on_s=360, rest_s=600)
    return abs(float(Run.simulate(CellSimulator(cell, soc), current_a).error(cell, estimator, guess)[-1, 0]))


def xu_gao_series_cells(estimator: str) -> tuple[float, float]:
    """Two full cells, one a tenth smaller, after a pulsed discharge: their true and estimated distance."""
    cell = load_cell("xu-gao")
    current_a = pulses(-cell.capacity_ah / 2, 17, on_s=360, rest_s=600)
    run = Run.simulate(CellSimulator(cell, 1.0, capacity_scale=[1.0, 0.9]), current_a)
    estimated = run.estimate(cell, estimator).soc
    return 100 * float(run.soc[-1, 0] - run.soc[-1, 1]), 100 * float(estimated[-1, 0] - estimated[-1, 1])
