"""Knows the messages that a broker may send again: those whose acknowledgement it may not have had."""

import math
from array import array

import numpy as np

from cell_agent.samples import State

DOUBTFUL_S = 120.0
"""An acknowledgement can be lost for so long: with a connection, a crash, or a broker that saves seldom."""
WIDEST_WINDOW = 65_535
"""MQTT has no more packet ids."""


class RecentMessages:
    """The CRC-32 of each of a pack's messages that came within `DOUBTFUL_S` of its last, and some before.

    In real time they are few. In a backlog they reach further back than the order guard's memory does.
    """

    def __init__(self) -> None:
        self._digests = array("I")
        self._older = self._saved = 0
        """How many came before `_since_s`, and how many are in the journal."""
        self._since_s = math.nan

    def __contains__(self, digest: int) -> bool:
        return bool((np.frombuffer(self._digests, np.uint32) == digest).any())

    def add(self, digest: int, arrived_s: float) -> None:
        if math.isnan(self._since_s):
            self._since_s = arrived_s
        if abs(arrived_s - self._since_s) > DOUBTFUL_S or len(self._digests) - self._older >= WIDEST_WINDOW:
            del self._digests[: self._older]
            self._saved = max(self._saved - self._older, 0)
            self._older, self._since_s = len(self._digests), arrived_s
        self._digests.append(digest)

    def entry(self) -> State:
        unsaved, self._saved = self._digests[self._saved :], len(self._digests)
        return {"recent": np.array(unsaved, np.uint32)} if unsaved else {}

    def state(self) -> State:
        self._saved = 0
        return self.entry()

    def load(self, saved: State) -> None:
        """An entry or a state."""
        if "recent" in saved:
            self._digests.extend(saved["recent"].tolist())
            del self._digests[: -2 * WIDEST_WINDOW]
            self._saved = len(self._digests)
