"""Watches a pack, and holds the results against its truth."""

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.trial.duties import DAY_S
from benchmarks.trial.packs import FAULT_SIZES
from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline

LEARNING_DAYS = 14
"""The SOC is scored from then on."""
BLOCK_ROWS = 5000


@dataclass(frozen=True)
class Score:
    seed: int
    about: str
    chemistry: str
    due: set
    """The faults whose evidence is in the log, as (cell, kind)."""
    missed: set
    false: set
    soc_rmse: float
    soc_sigma: float
    soc_outside: float
    """The fraction of errors beyond two sigmas."""
    capacity_error: float
    """Of the median cell. Infinite if it is unknown."""
    capacity_outside: bool


def watch(pack, samples=None, **settings):
    """The pipeline at the end, and the results of each block."""
    samples = pack.samples if samples is None else samples
    told = {"cell": pack.chemistry, "capacity_ah": pack.nameplate_ah} | settings
    pipeline = PackPipeline(PackSettings(**told), samples.cells, math.inf)
    starts = range(0, len(samples), BLOCK_ROWS)
    return pipeline, [pipeline.process(samples[start : start + BLOCK_ROWS]) for start in starts]


def score(pack, **settings):
    pipeline, blocks = watch(pack, **settings)
    raised = {(a.cell, a.kind) for block in blocks for a in block.alerts if _is_finding(a)}
    # Until a deep cycle tells them apart, a weak cell may be called a low one, if that is then taken back.
    put_right = {(cell, "imbalance") for cell, kind in raised if kind == "low_capacity"}
    put_right -= {(alert.cell, alert.kind) for alert in pipeline.manager.open_alerts()}
    due = {(fault.cell, fault.kind) for fault in pack.faults if _shows(fault, pack)}

    late = pack.samples.time_s > pack.samples.time_s[0] + LEARNING_DAYS * DAY_S
    error = (np.concatenate([block.soc for block in blocks]) - pack.soc)[late]
    sigma = np.concatenate([block.soc_sigma for block in blocks])[late]
    cells = pipeline.manager.report().cells
    error_ah = np.nan_to_num(np.abs(cells.capacity_ah - pack.capacity_ah), nan=np.inf)
    return Score(
        pack.seed,
        pack.about,
        pack.chemistry,
        due,
        due - raised,
        raised - _true_of(pack) - put_right,
        float(np.sqrt(np.mean(error**2))),
        float(np.sqrt(np.mean(sigma**2))),
        float(np.mean(np.abs(error) > 2 * sigma)),
        float(np.median(error_ah / pack.capacity_ah)),
        bool(np.mean(error_ah > 2 * cells.capacity_sigma_ah) > 0.5),
    )


def _is_finding(alert):
    return alert.kind in (*FAULT_SIZES, "sensor_fault", "stale_data") and alert.severity != "info"


def _offsets_near_top(pack):
    """Each cell's SOC against the median, while the pack is within 5 points of its fullest."""
    median = np.median(pack.soc, axis=1)
    return (pack.soc - median[:, None])[median > median.max() - 0.05]


def _shows(fault, pack):
    """A balancer can heal a fault, and lost lithium shows only far down."""
    offset, soc = _offsets_near_top(pack)[:, fault.cell - 1], pack.soc[:, fault.cell - 1]
    return {
        "imbalance": np.median(offset) < -0.045,
        "self_discharge": offset[-1] - offset[0] < -0.05,
        "low_capacity": np.quantile(soc, 0.01)
        < (0.15 if (fault.by, pack.chemistry) == ("lithium", "nmc") else 0.4),
        "high_resistance": True,
    }[fault.kind]


def _true_of(pack):
    """Every alert that would be no lie."""
    offsets = _offsets_near_top(pack)
    fair = {(fault.cell, fault.kind) for fault in pack.faults}
    fair |= {(f.cell, "high_resistance") for f in pack.faults if (f.kind, f.by) == ("low_capacity", "area")}
    fair |= {(int(n) + 1, "imbalance") for n in np.flatnonzero(np.abs(offsets).max(axis=0) > 0.02)}
    return fair | ({(None, "imbalance")} if np.ptp(offsets, axis=1).max() > 0.03 else set())
