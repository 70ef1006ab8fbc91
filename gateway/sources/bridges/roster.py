"""Learns which of a device's numbered slots are cells, and which probes are fitted."""

import math
from bisect import bisect_left, insort

from cell_agent.samples import POSSIBLE_TEMPERATURE_C
from gateway.signals.build import MAX_CELLS
from gateway.signals.candidates import CELL_VOLTS
from gateway.signals.cell_count import CellCount
from gateway.sources.bridges.device import Reading

Numbers = tuple[int, ...]
LATE_PROOF = 3
"""A further cell makes the pack start afresh, so it takes this many possible values in a row."""


class Roster:
    """A slot counts from its first possible value on. After that, its impossible values are passed on too.

    Cells with one number keep their places; those of modules, and probes, are counted through in order.
    """

    def __init__(self, first_cell: int, pinned: int | None) -> None:
        self.count = CellCount(pinned, LATE_PROOF)
        self.newcomer_s = math.inf
        """When the latest cell appeared."""
        self.is_settled = False
        """Set once the count is in use."""
        self._first = first_cell
        self._cells: list[Numbers] = []
        self._probes: list[Numbers] = []

    @property
    def cells(self) -> int:
        return self.count.cells

    @property
    def cells_heard(self) -> int:
        return len(self._cells)

    @property
    def probes(self) -> int:
        return len(self._probes)

    def notice(self, reading: Reading) -> None:
        time_s, role, numbers, value = reading[:4]
        if role == "voltage" and _rank(self._cells, numbers) is None:
            if CELL_VOLTS[0] <= value <= CELL_VOLTS[1]:
                self._add_cell(numbers, time_s)
            else:
                self.count.claims.pop(numbers, None)
        is_probe = role == "temperature" and POSSIBLE_TEMPERATURE_C[0] < value < POSSIBLE_TEMPERATURE_C[1]
        if is_probe and _rank(self._probes, numbers) is None and len(self._probes) < MAX_CELLS:
            insort(self._probes, numbers)

    def index(self, reading: Reading) -> int | None:
        """None for a slot that is not in use."""
        if reading.role == "temperature":
            return _rank(self._probes, reading.numbers)
        if reading.role not in ("voltage", "balancing"):
            return 0
        if len(reading.numbers) > 1:
            return _rank(self._cells, reading.numbers)
        place = self._place(reading.numbers)
        return place if 0 <= place < self.cells else None

    def _add_cell(self, numbers: Numbers, time_s: float) -> None:
        place = len(self._cells) if len(numbers) > 1 else self._place(numbers)
        if not 0 <= place < (self.count.pinned or MAX_CELLS):
            return
        if self.is_settled and place >= self.cells and not self.count.weigh(numbers, time_s):
            return
        insort(self._cells, numbers)
        self.count.heard, self.newcomer_s = max(self.count.heard, place + 1), time_s

    def _place(self, numbers: Numbers) -> int:
        return numbers[0] - self._first if numbers else 0


def _rank(known: list[Numbers], numbers: Numbers) -> int | None:
    at = bisect_left(known, numbers)
    return at if known[at : at + 1] == [numbers] else None
