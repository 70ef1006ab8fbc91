"""Simulated packs, run through the real pipeline, for the page and the report to show."""

import functools
from dataclasses import dataclass

from gateway.config.pack import PackSettings
from gateway.pack.cells import group_model
from gateway.pack.pipeline import PackPipeline
from gateway.store.batch import Batch
from pack_manager.simulation import Fault, PackSimulator

START_S = 1_741_000_200.0
STEP_S = 10.0
REPORTS = 100
"""A few pixels each in a chart, so that a pointer can pick the last."""


@dataclass(frozen=True)
class Run:
    reports: list
    alerts: list


@functools.cache
def simulate(series, *faults, hours=24.0, duty="cycling", capacity_ah=50.0, start_s=START_S):
    settings = PackSettings(cell="nmc", capacity_ah=capacity_ah)
    simulator = PackSimulator(group_model(settings), series, faults, series, STEP_S, start_s, duty)
    pipeline = PackPipeline(settings, series, report_interval_s=hours * 3600 / REPORTS)
    results = pipeline.process(simulator.run(round(hours * 3600 / STEP_S)))
    return Run(results.reports, results.alerts)


def healthy(series=16):
    return simulate(series)


def weak_cell(series=41):
    return simulate(series, Fault("low_capacity", 12, 0.15))


def keep(store, pack, reports, alerts=()):
    batch = Batch()
    batch.results(pack, reports, alerts)
    assert store.commit(batch)
