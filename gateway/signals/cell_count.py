"""How many cells a pack has in series, and what it takes to believe that this has changed."""

import math
from collections.abc import Hashable

from gateway.signals.build import MAX_CELLS

PROOF_SAMPLES = 10


class CellCount:
    """Another count resets all that was learned about the pack, so one odd message must not bring it about.

    A claim is whatever speaks against the count: another count, or a cell beyond it.
    """

    def __init__(self, pinned: int | None, proof: int = PROOF_SAMPLES) -> None:
        self.pinned = pinned
        """By `--layout`."""
        self.heard = 0
        """By the data that is believed."""
        self.claims: dict[Hashable, tuple[int, float]] = {}
        """How many samples have made each, and the time of the last. Remove one that a sample refutes."""
        self._proof = proof

    @property
    def cells(self) -> int:
        return self.pinned or self.heard

    def weigh(self, claim: Hashable, time_s: float) -> bool:
        """Count a sample for the claim, unless it is no later than the last. Returns whether it is proven."""
        samples, last_s = self.claims.get(claim, (0, -math.inf))
        if time_s > last_s and (samples or len(self.claims) < MAX_CELLS):
            samples += 1
            self.claims[claim] = samples, time_s
        return samples >= self._proof
