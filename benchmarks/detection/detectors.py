"""packwatch and two common rules. Each takes blocks and lists its alarms as (time, cell, kind)."""

import math

import numpy as np

from gateway.config.pack import PackSettings
from gateway.pack.pipeline import PackPipeline

FINDINGS = {"imbalance", "low_capacity", "high_resistance", "self_discharge", "sensor_fault", "stale_data"}
QUIET_S = 6 * 3600.0
"""A rule's alarm is a new one only after this long without it, as packwatch's findings are."""


class Packwatch:
    name = "packwatch"

    def __init__(self, pack):
        self.pipeline = PackPipeline(
            PackSettings(cell=pack.cell, capacity_ah=pack.told.capacity_ah), pack.series, math.inf
        )
        self.alarms = []

    def feed(self, samples):
        for alert in self.pipeline.process(samples).alerts:
            if alert.cleared_s is None and alert.kind in FINDINGS:
                self.alarms.append((alert.raised_s, alert.cell, alert.kind))


class VoltageRule:
    """Alarms when it holds for two rows running, and names the cell furthest from the mean."""

    def __init__(self, pack):
        self.alarms = []
        self.last_s = {}

    def feed(self, samples):
        apart_v = np.abs(samples.voltage_v - samples.voltage_v.mean(axis=1, keepdims=True))
        holds = self.holds(samples.voltage_v, apart_v)
        rows = np.flatnonzero(holds[1:] & holds[:-1]) + 1
        for time_s, index in zip(samples.time_s[rows], apart_v[rows].argmax(axis=1).tolist(), strict=True):
            if time_s - self.last_s.get(index, -np.inf) > QUIET_S:
                self.alarms.append((time_s, index + 1, None))
            self.last_s[index] = time_s


class Spread(VoltageRule):
    name = "150 mV spread"

    def holds(self, voltage_v, apart_v):
        return np.ptp(voltage_v, axis=1) > 0.15


class Deviation(VoltageRule):
    name = "mean ± 3 sd"

    def holds(self, voltage_v, apart_v):
        return apart_v.max(axis=1) > 3 * voltage_v.std(axis=1)


DETECTORS = (Packwatch, Spread, Deviation)


def alarms(pack, days, faults=()):
    """Each detector's alarms on the same samples."""
    detectors = [detector(pack) for detector in DETECTORS]
    for samples in pack.days(days, faults):
        for detector in detectors:
            detector.feed(samples)
    return [detector.alarms for detector in detectors]
