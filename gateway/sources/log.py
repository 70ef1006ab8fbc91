"""What every opened log offers, whatever its format."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.signals.channels import Mapping
from gateway.signals.sign import Direction, with_other_sign
from gateway.signals.tally import Tally

UNKNOWN_PAUSE_S = 3600.0
"""Put between files whose times start over: long enough that no charge is counted across it."""

Block = tuple[Samples, Floats | None]
"""Samples, and their reference SOC if the log has one."""


class Log(ABC):
    """Iterate it once, for non-empty blocks of samples in the file's order."""

    row_noun = "row"

    def __init__(self, name: str) -> None:
        self.name = name
        self.detected: list[str] = []
        """A few lines on how the log is read."""
        self.warnings: list[str] = []
        """Doubts, each with the flag that settles it. Reading may add more."""
        self.contradictions: list[str] = []
        """Where the log disagrees with itself or with physics, so that no result can be trusted. Each
        sentence ends with its cure. The list is whole once the log is open."""
        self.mapping = Mapping()
        self.cells = 0
        self.dated = False
        """Whether `time_s` is Unix time."""
        self.current_positive: Direction | None = None
        """What a positive current in the file is taken to mean. None if nothing told, which means charge."""
        self.sign_shown: Direction | None = None
        """What the data itself shows it to mean."""
        self.has_pack_voltage = True
        """False withholds a pack voltage that is not that of these cells."""
        self.skipped = Tally()
        """Whole rows."""
        self.rejected = Tally()
        """Single values."""
        self._is_turned = False

    @abstractmethod
    def blocks(self) -> Generator[Block, None, None]:
        """From the start at each call, as the mapping reads them."""

    @property
    @abstractmethod
    def share_read(self) -> float:
        """0..1"""

    def __iter__(self) -> Iterator[Samples]:
        return (self._corrected(samples) for samples, _ in self.blocks())

    def read_all(self) -> Block:
        blocks = list(self.blocks())
        samples = self._corrected(Samples.concatenate([block for block, _ in blocks]))
        if all(soc is None for _, soc in blocks):
            return samples, None
        parts = [np.full(len(block), math.nan) if soc is None else soc for block, soc in blocks]
        return samples, np.concatenate(parts)

    def take_as_positive(self, direction: Direction) -> None:
        self._is_turned ^= direction != (self.current_positive or "charge")
        self.current_positive = direction

    def warn(self, *warnings: str) -> None:
        self.warnings += [text for text in dict.fromkeys(warnings) if text not in self.warnings]

    def losses(self) -> list[str]:
        return self.skipped.sentences("Skipped", self.row_noun) + self.rejected.sentences("Rejected", "value")

    def _corrected(self, samples: Samples) -> Samples:
        samples = with_other_sign(samples) if self._is_turned else samples
        return samples if self.has_pack_voltage else replace(samples, pack_voltage_v=None)
