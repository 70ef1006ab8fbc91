"""A pack's course through a log, in a few numbers a row, for the checks that need no single cell."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self
from warnings import catch_warnings

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.signals.candidates import CELL_VOLTS

WINDOW_S, WINDOW_ROWS = 120.0, 12
"""A window has at least this much of both, unless a gap or the end cuts it short."""
GAP_S, GAP_STEPS = 900.0, 10


@dataclass(frozen=True, slots=True)
class Course:
    """Each array is (rows,). NaN means no reading."""

    time_s: Floats
    current_a: Floats
    """At the moment of the voltages."""
    cell_v: Floats
    """The median of the row's possible readings."""
    pack_voltage_v: Floats
    soc: Floats
    """The source's own figure."""

    @classmethod
    def of(cls, samples: Samples, soc_ref: Floats | None = None) -> Self:
        absent = np.full(len(samples), math.nan)
        possible = (samples.voltage_v > CELL_VOLTS[0]) & (samples.voltage_v < CELL_VOLTS[1])
        current_a = samples.current_a
        with catch_warnings(action="ignore"):  # of rows with no reading
            cell_v = np.nanmedian(np.where(possible, samples.voltage_v, math.nan), axis=1)
            if samples.reading_current_a is not None:
                paired_a = np.nanmean(samples.reading_current_a, axis=1)
                current_a = np.where(np.isfinite(paired_a), paired_a, current_a)
        soc = soc_ref if soc_ref is not None else samples.bms_soc
        pack_voltage_v = absent if samples.pack_voltage_v is None else samples.pack_voltage_v
        # Copies, since a column would keep its whole block in memory.
        columns = samples.time_s, current_a, cell_v, pack_voltage_v, absent if soc is None else soc
        return cls(*map(np.array, columns))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            *(np.concatenate([[], *(getattr(part, own.name) for part in parts)]) for own in fields(cls))
        )

    def __len__(self) -> int:
        return len(self.time_s)


def stretches(time_s: Floats) -> Iterator[slice]:
    """The runs of rows with no gap, and no step back."""
    steps_s = np.diff(time_s)
    if len(steps_s):
        longest_s = max(GAP_S, GAP_STEPS * float(np.median(steps_s)))
        ends = [*(np.flatnonzero((steps_s < 0) | (steps_s > longest_s)) + 1).tolist(), len(time_s)]
        yield from map(slice, [0, *ends[:-1]], ends)


def windows(time_s: Floats, stretch: slice) -> Iterator[slice]:
    """Neighbours share a row, so that no step falls between them."""
    start = stretch.start
    while start < stretch.stop - 1:
        later = start + int(np.searchsorted(time_s[start : stretch.stop], time_s[start] + WINDOW_S))
        stop = max(later, start + WINDOW_ROWS) + 1
        stop = stretch.stop if stop + WINDOW_ROWS // 2 > stretch.stop else stop
        yield slice(start, stop)
        start = stop - 1
