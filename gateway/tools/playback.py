"""A log's rows on their way to a replay: shifted in time, less what the service has, and each when due."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from cell_agent.samples import Samples
from gateway.pack.order import FAR_AHEAD_S, OrderGuard

SHORTEST_PAUSE_S = 0.1
"""Rows that fall due sooner share a message."""


def shift_to_now(blocks: Iterable[Samples], speed: float) -> float:
    """Whole seconds to add, so that the log ends when its replay does and no sample lies in the future."""
    guard, first_s = OrderGuard(), math.nan
    for samples in blocks:
        if len(kept := guard.filter(samples)) and math.isnan(first_s):
            first_s = float(kept.time_s[0])
            if speed <= 1:
                return (time.time() - first_s) // 1
    last_s = guard.time_s
    return 0.0 if last_s is None else (time.time() + max(last_s - first_s, 0) / speed - last_s) // 1


class Playback:
    """`speed` is against real time, and may be infinite. The log starts after `known_s`."""

    def __init__(
        self, blocks: Iterable[Samples], speed: float, shift_s: float, known_s: float | None
    ) -> None:
        self.skipped = self.played = 0
        self._blocks, self._speed, self._shift_s = blocks, speed, shift_s
        self._known_s = -math.inf if known_s is None else known_s

    def __iter__(self) -> Iterator[Samples]:
        for samples in self._new() if self._speed == math.inf else self._paced(self._new()):
            self.played += len(samples)
            yield samples

    def _new(self) -> Iterator[Samples]:
        guard, has_begun = OrderGuard(), False
        for block in self._blocks:
            samples = replace(block, time_s=block.time_s + self._shift_s)[np.isfinite(block.time_s)]
            if not has_begun:
                is_new = guard.keep(samples) & (samples.time_s > self._known_s)
                has_begun = bool(is_new.any())
                start = int(is_new.argmax()) if has_begun else len(samples)
                self.skipped += start
                samples = samples[start:]
            if len(samples):
                yield samples

    def _paced(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        guard, started_s, played_s = OrderGuard(), time.monotonic(), 0.0
        for samples in blocks:
            # A row with a stray date goes out at once, and a clock step takes no time.
            before_s = samples.time_s[0] if guard.time_s is None else guard.time_s
            kept, steps_s = guard.keep(samples), np.zeros(len(samples))
            steps_s[kept] = np.diff(samples.time_s[kept], prepend=before_s)
            steps_s[(steps_s < 0) | (steps_s > FAR_AHEAD_S)] = 0
            log_s = played_s + np.cumsum(steps_s)
            due_s, played_s, start = started_s + log_s / self._speed, log_s[-1], 0
            while start < len(samples):
                if (wait_s := due_s[start] - time.monotonic()) > 0:
                    time.sleep(max(wait_s, SHORTEST_PAUSE_S))
                stop = max(int(np.searchsorted(due_s, time.monotonic(), "right")), start + 1)
                yield samples[start:stop]
                start = stop
