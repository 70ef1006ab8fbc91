"""Fits the tables. With the SOC and the time constants given, the voltage is linear in their entries."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from cell_agent.identification.review import STEP_C_RATE
from cell_agent.identification.traces import Rows
from cell_agent.samples import Floats
from cell_agent.tabulate import KELVIN

_ENDS = np.array([0, 0.003, 0.007, 0.012, 0.02, 0.03, 0.045, 0.06, 0.08])
OCV_SOC = np.round([*_ENDS, *np.linspace(0.1, 0.9, 33), *(1 - _ENDS[::-1])], 4)
COARSE_SOC = np.array(
    [0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.275, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.93, 0.98, 1]
)
TYPICAL_OHM_AH = 0.05
TEMPERATURE_STEP_K = 10.0
ACTIVATION_K = 3000.0
"""Where the data is silent, resistance follows Arrhenius's law with this typical figure."""

# What is expected of any cell, as standard deviations. They decide only where the data does not.
OCV_BEND = 5.0
"""Change of the OCV's slope from one entry to the next, as a share of the slope."""
OCV_V_PER_K = 7e-4
LEAST_SLOPE_V = 0.005
HYSTERESIS_V = 0.05
HYSTERESIS_STEP_V = 0.006
RESISTANCE_STEP = 3.0
"""Change of a resistance from one entry to the next, or with the current's direction, as a share."""
RESISTANCE_FLOOR = 0.1
"""Shares refer to a branch's resistance plus this much of all branches', so that none is stuck at 0."""
RESISTANCE_SIZE = 30.0
UNLOADED_STIFFNESS = 10.0
"""At a temperature where no log had a load, a slow test cannot tell resistance from hysteresis. There the
resistances follow the other temperatures' this much more closely, and the hysteresis this much less."""
READINGS_TO_KNOW = 0.1
"""With this many independent readings under load near an entry, its resistances are half known."""
SLOW_PAIR_STIFFNESS = 3.0
"""The slowest pair could mimic the OCV, and so must be this much smoother than R0."""


def hats(axis: Floats, at: Floats) -> sparse.csr_array:
    """The matrix that interpolates values on `axis` to the points `at`."""
    position = np.interp(at, axis, np.arange(len(axis)))
    low = np.floor(position).astype(int)
    columns = np.column_stack([low, np.minimum(low + 1, len(axis) - 1)])
    shares = np.column_stack([1 - (position - low), position - low])
    starts = np.arange(0, 2 * len(at) + 1, 2)
    return sparse.csr_array((shares.ravel(), columns.ravel(), starts), shape=(len(at), len(axis)))


@dataclass(frozen=True)
class Grid:
    soc: Floats
    temperature_c: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.temperature_c), len(self.soc)

    def basis(self, soc: Floats, temperature_c: Floats) -> sparse.csr_array:
        """The matrix that interpolates a flattened table to some points."""
        z, t = hats(self.soc, soc), hats(self.temperature_c, temperature_c)
        shares = t.data.reshape(-1, 2, 1) * z.data.reshape(-1, 1, 2)
        columns = t.indices.reshape(-1, 2, 1) * len(self.soc) + z.indices.reshape(-1, 1, 2)
        shape = len(soc), len(self.soc) * len(self.temperature_c)
        return sparse.csr_array((shares.ravel(), columns.ravel(), 2 * z.indptr), shape=shape)

    def steps(self) -> sparse.csr_array:
        """The differences between all neighbouring entries of a flattened table."""
        temperatures, socs = (np.eye(size) for size in self.shape)
        along_soc = sparse.kron(temperatures, np.diff(socs, axis=0))
        return sparse.vstack([along_soc, sparse.kron(np.diff(temperatures, axis=0), socs)], format="csr")


@dataclass
class Tables:
    """Each is (temperatures, SOCs)."""

    ocv_v: Floats
    hysteresis_v: Floats
    r_ohm: Floats
    """(R0 and each pair, discharge and charge, temperatures, SOCs)"""


class Regression:
    """Bounded, smoothed least squares for the tables of one cell."""

    def __init__(self, rows: Rows, saturation_a: Floats, step_ohm: float | None, capacity_ah: float) -> None:
        """Without `step_ohm`, the logs have no steps of current, and the resistances stay typical ones."""
        self._keeps_resistances = step_ohm is None
        typical_ohm = step_ohm or TYPICAL_OHM_AH / capacity_ah
        self.grid = Grid(COARSE_SOC, _temperature_axis(rows))
        self.ocv_grid = Grid(OCV_SOC, np.unique(self.grid.temperature_c[[0, -1]]))
        self.saturation_a = saturation_a
        inverse_k = 1 / (self.grid.temperature_c + KELVIN) - 1 / (np.median(rows.temperature_c) + KELVIN)
        self._arrhenius = np.exp(ACTIVATION_K * inverse_k)[:, None] * np.ones(self.grid.shape)
        loaded = np.abs(rows.pair_a).max(axis=1) > STEP_C_RATE * capacity_ah
        readings = self.grid.basis(rows.soc, rows.temperature_c).T @ (rows.weight * loaded)
        self.unloaded = 1 / (1 + readings.reshape(self.grid.shape) / READINGS_TO_KNOW)
        """For each entry: 1 if no log had a load near it, and 0 if many did."""
        unloaded = self.unloaded.min(axis=1)
        between = UNLOADED_STIFFNESS ** np.maximum(unloaded[1:], unloaded[:-1])
        along_soc = np.ones(len(unloaded) * (len(COARSE_SOC) - 1))
        self._stiffness = np.concatenate([along_soc, np.repeat(between, len(COARSE_SOC))])[:, None]
        """Of each of the grid's steps."""
        branches = 1 + len(saturation_a)
        self.tables = Tables(
            np.tile(3 + OCV_SOC + 0.5 * np.tanh(20 * OCV_SOC), (self.ocv_grid.shape[0], 1)),
            np.zeros(self.grid.shape),
            np.tile(typical_ohm / 2 * self._arrhenius, (branches, 2, 1, 1)),
        )

    def voltages(self, rows: Rows) -> tuple[Floats, Floats]:
        """The rest voltage of each row, and the voltage over each resistance, (rows, resistances)."""
        basis = self.grid.basis(rows.soc, rows.temperature_c)
        rest_v = self.ocv_grid.basis(rows.soc, rows.temperature_c) @ self.tables.ocv_v.ravel()
        rest_v += rows.hysteresis * (basis @ self.tables.hysteresis_v.ravel())
        drive_a = self._drives(rows)
        load_v = drive_a * (basis @ self.tables.r_ohm.reshape(drive_a.shape[1], -1).T)
        return rest_v, load_v[:, ::2] + load_v[:, 1::2]

    def voltage(self, rows: Rows) -> Floats:
        rest_v, load_v = self.voltages(rows)
        return np.asarray(rest_v + load_v.sum(axis=1))

    def solve(
        self, rows: Rows, weight: Floats, extra: sparse.csr_array, mean: Floats, sigma: Floats
    ) -> Floats:
        """Refit the tables, along with the coefficients of some `extra` columns that have a normal prior."""
        basis, root = self.grid.basis(rows.soc, rows.temperature_c), np.sqrt(weight)
        columns = [self.ocv_grid.basis(rows.soc, rows.temperature_c)]
        columns += [basis * drive[:, None] for drive in (rows.hysteresis, *self._drives(rows).T)]
        design = sparse.csr_array(sparse.hstack([*columns, extra]) * root[:, None])
        design.eliminate_zeros()
        priors = [self._ocv_prior(), self._hysteresis_prior(), self._resistance_prior()]
        prior = sparse.block_diag([*priors, np.diag(1 / sigma)], format="csr")
        normal = (design.T @ design + prior.T @ prior).toarray()
        right = design.T @ (root * rows.voltage_v)
        first_extra = len(right) - len(mean)
        right[first_extra:] += mean / sigma**2
        if self._keeps_resistances:
            kept = np.arange(first_extra - self.tables.r_ohm.size, first_extra)
            stiffness = (1e-4 * self.tables.r_ohm.ravel()) ** -2
            normal[kept, kept] += stiffness
            right[kept] += stiffness * self.tables.r_ohm.ravel()

        # The unknowns of the OCV are its rises, so that a bound keeps it monotonic.
        temperatures, socs = self.ocv_grid.shape
        sums = sparse.kron(np.eye(temperatures), np.tri(socs))
        ocv_size = temperatures * socs
        change = sparse.block_diag([sums, sparse.eye_array(len(right) - ocv_size)], format="csr")
        lowest = np.zeros(len(right))
        lowest[:ocv_size] = np.tile(LEAST_SLOPE_V * np.diff(OCV_SOC, prepend=0), temperatures)
        lowest[first_extra:] = -np.inf
        x = change @ solve_bounded(change.T @ normal @ change, change.T @ right, lowest)

        ocv_v, hysteresis_v, r_ohm = np.split(x[:first_extra], [ocv_size, ocv_size + basis.shape[1]])
        self.tables = Tables(
            ocv_v.reshape(self.ocv_grid.shape),
            hysteresis_v.reshape(self.grid.shape),
            r_ohm.reshape(self.tables.r_ohm.shape),
        )
        return np.asarray(x[first_extra:])

    def _drives(self, rows: Rows) -> Floats:
        """What multiplies each resistance table, (rows, tables)."""
        drive_a = np.column_stack([rows.current_a, rows.pair_a])
        for k in np.flatnonzero(np.isfinite(self.saturation_a)):
            drive_a[:, k + 1] = self.saturation_a[k] * np.arcsinh(drive_a[:, k + 1] / self.saturation_a[k])
        return np.stack([np.minimum(drive_a, 0), np.maximum(drive_a, 0)], axis=2).reshape(len(drive_a), -1)

    # Each prior is a matrix whose rows should come out at 0 +- 1. Shares refer to the last fit.

    def _ocv_prior(self) -> sparse.csr_array:
        temperatures, socs = self.ocv_grid.shape
        slopes = np.diff(np.eye(socs), axis=0) / np.diff(OCV_SOC)[:, None]
        slope_v = slopes @ self.tables.ocv_v.mean(axis=0)
        nearby_v = (slope_v[1:] + slope_v[:-1]) / 2 + 0.05
        bends = np.diff(slopes, axis=0) / (OCV_BEND * nearby_v[:, None])
        allowed_v = OCV_V_PER_K * np.ptp(self.ocv_grid.temperature_c) + 1e-6
        shifts = np.vstack([np.eye(socs) / allowed_v, np.diff(np.eye(socs), axis=0) / (allowed_v / 5)])
        between = np.diff(np.eye(temperatures), axis=0)
        return sparse.csr_array(np.vstack([np.kron(np.eye(temperatures), bends), np.kron(between, shifts)]))

    def _hysteresis_prior(self) -> sparse.csr_array:
        size = self.tables.hysteresis_v.size
        steps = self.grid.steps() / (HYSTERESIS_STEP_V * self._stiffness)
        return sparse.vstack([steps, sparse.eye_array(size) / HYSTERESIS_V])

    def _resistance_prior(self) -> sparse.csr_array:
        level = self.tables.r_ohm / self._arrhenius
        level = (level + RESISTANCE_FLOOR * level.sum(axis=0)).ravel() + 1e-3 * level.mean() + 1e-12
        branches, size = len(self.tables.r_ohm), self._arrhenius.size
        neighbours = sparse.kron(np.eye(2 * branches), self.grid.steps())
        directions = sparse.kron(np.kron(np.eye(branches), [[1, -1]]), sparse.eye_array(size))
        steps = sparse.vstack([neighbours, directions])
        steps = steps * (2 / (RESISTANCE_STEP * (abs(steps) @ level)))[:, None]
        stiffness = np.append(np.tile(self._stiffness.ravel(), 2 * branches), np.ones(branches * size))
        steps = steps * stiffness[:, None]
        stiff = np.repeat(SLOW_PAIR_STIFFNESS ** (np.arange(branches) / (branches - 1)), 2 * size)
        steps = steps * stiff
        sizes = sparse.diags_array(1 / (RESISTANCE_SIZE * level))
        return sparse.vstack([steps, sizes]) / np.tile(self._arrhenius.ravel(), 2 * branches)


def _temperature_axis(rows: Rows) -> Floats:
    """Even steps over the logs' temperatures, without the entries that no log comes near."""
    coldest, warmest = np.round(np.quantile(rows.temperature_c, [0.002, 0.998]))
    steps = round((warmest - coldest) / TEMPERATURE_STEP_K)
    if not steps:
        return np.round([np.median(rows.temperature_c)], 1)
    axis = np.linspace(coldest, warmest, steps + 1)
    near = (np.abs(rows.temperature_c[:, None] - axis) < TEMPERATURE_STEP_K / 3).mean(axis=0) > 0.02
    near[[0, -1]] = True
    return np.asarray(np.round(axis[near], 1))


def solve_bounded(normal: Floats, right: Floats, lowest: Floats) -> Floats:
    """Minimise x'Nx/2 - r'x for x >= lowest, by block principal pivoting.

    It frees or pins many unknowns at once, where scipy's nnls takes one at a time, and far longer.
    """
    scale = 1 / np.sqrt(np.diag(normal))
    normal, right, lowest = normal * np.outer(scale, scale), right * scale, lowest / scale
    normal[np.diag_indices_from(normal)] += 1e-13
    free = np.ones(len(right), bool)
    for attempt in range(60):
        x = np.where(free, 0, lowest)
        factors = linalg.cho_factor(normal[np.ix_(free, free)], check_finite=False)
        x[free] = linalg.cho_solve(factors, (right - normal @ x)[free], check_finite=False)
        wrong = free & (x < lowest)
        if attempt < 20:  # later it only pins, which cannot cycle
            wrong |= ~free & (normal @ x - right < -1e-6)
        if not wrong.any():
            break
        free ^= wrong
    return np.asarray(np.maximum(x, lowest) * scale)
