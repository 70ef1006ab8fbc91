"""Learns which of a device's numbered slots are cells, and which probes are fitted."""

import math

from gateway.mapping.build import MAX_CELLS
from gateway.mapping.candidates import CELL_VOLTS
from gateway.mapping.plausibility import PROBE_C
from gateway.sources.bridges.device import Reading

Numbers = tuple[int, ...]


class Roster:
    """A slot counts from its first possible value on. After that, its impossible values are passed on too.

    Cells with one number keep their places; those of modules, and probes, are counted through in order.
    """

    def __init__(self, first_cell: int, pinned: int | None) -> None:
        self.newcomer_s = math.inf
        """When the latest cell appeared."""
        self._first, self.pinned = first_cell, pinned
        self._cells: dict[Numbers, int] = {}
        self._probes: dict[Numbers, int] = {}
        self._highest = 0

    @property
    def cells(self) -> int:
        return self.pinned or self._highest

    @property
    def cells_heard(self) -> int:
        return len(self._cells)

    @property
    def probes(self) -> int:
        return len(self._probes)

    def notice(self, reading: Reading) -> None:
        time_s, role, numbers, value = reading
        if role == "voltage" and numbers not in self._cells and CELL_VOLTS[0] <= value <= CELL_VOLTS[1]:
            self._add_cell(numbers, time_s)
        is_probe = role == "temperature" and PROBE_C[0] < value < PROBE_C[1]
        if is_probe and numbers not in self._probes and len(self._probes) < MAX_CELLS:
            self._probes = _ranked(self._probes, numbers)

    def index(self, reading: Reading) -> int | None:
        """None for a slot that is not in use."""
        if reading.role == "temperature":
            return self._probes.get(reading.numbers)
        if reading.role not in ("voltage", "balancing"):
            return 0
        if len(reading.numbers) > 1:
            return self._cells.get(reading.numbers)
        place = self._place(reading.numbers)
        return place if 0 <= place < self.cells else None

    def _add_cell(self, numbers: Numbers, time_s: float) -> None:
        in_module = len(numbers) > 1
        place = len(self._cells) if in_module else self._place(numbers)
        if 0 <= place < (self.pinned or MAX_CELLS):
            self._cells = _ranked(self._cells, numbers) if in_module else self._cells | {numbers: place}
            self._highest, self.newcomer_s = max(self._highest, place + 1), time_s

    def _place(self, numbers: Numbers) -> int:
        return numbers[0] - self._first if numbers else 0


def _ranked(known: dict[Numbers, int], newcomer: Numbers) -> dict[Numbers, int]:
    return {numbers: rank for rank, numbers in enumerate(sorted([*known, newcomer]))}
