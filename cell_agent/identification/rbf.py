"""Trains the RBF network of Charkhgard and Farrokhi 2010, with a set of weights for each temperature."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import linalg

from cell_agent.model import CellModel
from cell_agent.network import RbfNetwork
from cell_agent.samples import Floats
from cell_agent.simulator import CellSimulator

CENTRES = 30
TEMPERATURE_C = np.array([-20.0, -10.0, 0.0, 10.0, 25.0, 45.0])
STEP_S = 1.0
LOGGED_EXAMPLES = 3600
SIMULATED_EXAMPLES = 3600
SIMULATED_C_RATES = (0.1, 0.3, 1.0, 2.0)
"""How hard the simulated cells are driven: the standard deviations of their currents."""
STEADY_C = 0.02
JITTER_V = 0.015
"""Noise on the last voltage. Without it the network learns to repeat that voltage, which tells no SOC."""
ROUNDS = 25
RIDGE = 1e-5
OUTLIER_V = 0.02

# The columns of an example. The first three are the network's input.
LAST_VOLTAGE, SOC, C_RATE, TEMPERATURE, VOLTAGE = range(5)


class Recording(Protocol):
    """A test of one cell, with its SOC. Each array is (rows,)."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats


def train(model: CellModel, recordings: Sequence[Recording] = ()) -> RbfNetwork:
    """Learn from the recordings, and from the circuit: a network knows nothing of loads it has not seen."""
    random = np.random.default_rng(0)
    examples = _drawn(_simulated(model, random), SIMULATED_EXAMPLES, random)
    if recordings:
        each = LOGGED_EXAMPLES // len(recordings) + 1
        logged = [
            _drawn(logged_examples(recording, model.capacity_ah), each, random) for recording in recordings
        ]
        examples = np.vstack([*logged, examples[: len(examples) // 3]])

    inputs = examples[:, :TEMPERATURE].copy()
    inputs[:, LAST_VOLTAGE] += random.normal(0, JITTER_V, len(inputs))
    lowest, highest = inputs.min(axis=0), inputs.max(axis=0)
    r = 2 * (inputs - lowest) / (highest - lowest) - 1
    hats = np.eye(len(TEMPERATURE_C))
    shares = np.column_stack([np.interp(examples[:, TEMPERATURE], TEMPERATURE_C, hat) for hat in hats])
    centres, widths, weights_v, residual_v = _descend(r, shares, examples[:, VOLTAGE])
    error_v = np.sqrt((residual_v**2 @ shares + OUTLIER_V**2) / (shares.sum(axis=0) + 1))
    parts = {"lowest": lowest, "highest": highest, "centres": centres, "widths": widths}
    parts |= {"temperature_c": TEMPERATURE_C, "weights_v": weights_v, "error_v": error_v}
    return RbfNetwork(step_s=STEP_S, **{name: part.round(6).tolist() for name, part in parts.items()})


@lru_cache(maxsize=64)  # the packs of a fleet share one model
def network_of(model: CellModel) -> RbfNetwork:
    """The cell's own network, or else one that has learnt from its circuit alone."""
    return model.rbf or train(model)


def logged_examples(recording: Recording, capacity_ah: float) -> Floats:
    """The rows for which the voltage one step before is known: it was logged, or the current was steady."""
    time_s, voltage_v, c_rate = recording.time_s, recording.voltage_v, recording.current_a / capacity_ah
    last_v = np.interp(time_s - STEP_S, time_s, voltage_v)
    known = (np.diff(time_s) < 1.5 * STEP_S) | (np.abs(np.diff(c_rate)) < STEADY_C)
    return np.column_stack([last_v, recording.soc, c_rate, recording.temperature_c, voltage_v])[1:][known]


def _simulated(model: CellModel, random: np.random.Generator) -> Floats:
    """Many cells for some minutes each, from any SOC, under a load that changes every few seconds."""
    cells, rows, hold = 600, 400, 5
    temperature_c = random.choice(TEMPERATURE_C, cells)
    c_rate = random.normal(size=(rows // hold, cells)).repeat(hold, axis=0) + random.normal(0, 0.5, cells)
    c_rate *= random.choice(SIMULATED_C_RATES, cells)
    simulator = CellSimulator(model, random.uniform(-0.05, 1.05, cells).clip(0, 1))
    simulator.pair_a[:] = c_rate.mean(axis=0)[:, None] * model.capacity_ah
    voltage_v, soc = simulator.run(STEP_S, c_rate * model.capacity_ah, temperature_c)
    columns = np.broadcast_arrays(voltage_v[:-1], soc[1:], c_rate[1:], temperature_c, voltage_v[1:])
    examples = np.stack(columns, axis=-1).reshape(-1, len(columns))
    volts = examples[:, [LAST_VOLTAGE, VOLTAGE]]
    lowest_v, highest_v = min(model.limits.min_voltage_v, model.ocv_v.lowest), model.ocv_v.highest + 0.1
    allowed = ((volts >= lowest_v) & (volts <= highest_v)).all(axis=1)
    return np.asarray(examples[allowed & (examples[:, SOC] >= 0) & (examples[:, SOC] <= 1)])


def _drawn(examples: Floats, most: int, random: np.random.Generator) -> Floats:
    return examples[random.permutation(len(examples))[:most]]


def _descend(r: Floats, shares: Floats, voltage_v: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Levenberg and Marquardt's method on centres, widths and weights, from the paper's widths of 1."""

    def unpack(p: Floats) -> tuple[Floats, Floats, Floats]:
        centres, log_widths, weights_v = np.split(p, [3 * CENTRES, 4 * CENTRES])
        return centres.reshape(-1, 3), np.exp(log_widths), weights_v.reshape(shares.shape[1], -1)

    def evaluate(p: Floats) -> tuple[float, Floats, Floats]:
        centres, widths, weights_v = unpack(p)
        away = (r[:, None, :] - centres) / widths[:, None]
        distance = (away**2).sum(axis=2)
        phi = np.column_stack([np.ones(len(r)), np.exp(-distance)])
        terms_v = phi * (shares @ weights_v)
        residual_v = voltage_v - mean_v - terms_v.sum(axis=1)
        parts = (
            2 * (terms_v[:, 1:] / widths)[:, :, None] * away,
            2 * terms_v[:, 1:] * distance,
            shares[:, :, None] * phi[:, None, :],
        )
        loss = 2 * OUTLIER_V * np.hypot(OUTLIER_V, residual_v).sum() + penalty @ (p - start) ** 2
        return loss, residual_v, np.hstack([part.reshape(len(r), -1) for part in parts])

    mean_v = voltage_v.mean()
    start = np.concatenate([_spread_out(r).ravel(), np.zeros(CENTRES + shares.shape[1] * (1 + CENTRES))])
    penalty = np.full(len(start), RIDGE * len(r) / 100)
    p, damping = start, 1e-2
    loss, residual_v, J = evaluate(p)
    for _ in range(ROUNDS):
        weighted = J.T * (OUTLIER_V / np.hypot(OUTLIER_V, residual_v))
        normal = weighted @ J + np.diag(penalty + damping)
        trial = p + linalg.cho_solve(linalg.cho_factor(normal), weighted @ residual_v - penalty * (p - start))
        if (result := evaluate(trial))[0] < loss:
            p, (loss, residual_v, J), damping = trial, result, damping / 3
        else:
            damping *= 8
    centres, widths, weights_v = unpack(p)
    weights_v[:, 0] += mean_v
    return centres, widths, weights_v, residual_v


def _spread_out(r: Floats) -> Floats:
    """First centres: each is the example farthest from those before it."""
    chosen, distance = [0], np.full(len(r), np.inf)
    while len(chosen) < CENTRES:
        distance = np.minimum(distance, ((r - r[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distance.argmax()))
    return r[chosen]
