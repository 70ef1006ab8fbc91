"""What one transaction writes."""

from collections.abc import Iterable
from typing import Self

from cell_agent.samples import State
from gateway.store.codec import encode_state
from gateway.wire.results import Result, in_time_order
from pack_manager.report import Alert, PackReport


class Batch:
    """Input, its results and checkpoints, which reach the disk together or not at all."""

    def __init__(self) -> None:
        self.entries: list[tuple[str, bytes]] = []
        """Input that no checkpoint of this batch covers."""
        self.checkpoints: dict[str, bytes | None] = {}
        """None forgets the pack."""
        self.outputs: list[tuple[str, Result]] = []
        self.renamed: list[tuple[str, str]] = []
        """Before the outputs are added, all of the first pack's history goes to the second."""
        self.forgotten: list[str] = []
        """After that, these packs lose theirs."""

    def __bool__(self) -> bool:
        return bool(self.entries or self.checkpoints or self.outputs)

    def journal(self, pack: str, payload: bytes) -> None:
        """Keep input, in any form, until the pack's next checkpoint."""
        self.entries.append((pack, payload))

    def results(self, pack: str, reports: Iterable[PackReport], alerts: Iterable[Alert]) -> None:
        """Add to the history and to every outbox."""
        self.outputs += [(pack, result) for result in in_time_order(reports, alerts)]

    def checkpoint(self, pack: str, state: State) -> None:
        """Save a state that covers all that was journalled for the pack so far."""
        self._cover(pack, encode_state(state))

    def forget(self, pack: str) -> None:
        """Drop all that is stored of the pack, but for what a destination still waits for."""
        self._cover(pack, None)
        self.forgotten.append(pack)

    def take_input(self, later: Self) -> None:
        """Append the entries and checkpoints of a later batch."""
        if later.checkpoints:
            self.entries = [entry for entry in self.entries if entry[0] not in later.checkpoints]
        self.entries += later.entries
        self.checkpoints |= later.checkpoints

    def _cover(self, pack: str, checkpoint: bytes | None) -> None:
        self.entries = [entry for entry in self.entries if entry[0] != pack]
        self.checkpoints[pack] = checkpoint
