"""What every opened log offers, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from cell_agent.samples import Floats, Samples
from gateway.signals.tally import Tally


class Log(ABC):
    """Iterate it once, for non-empty blocks of samples in the file's order."""

    row_noun = "row"

    def __init__(self) -> None:
        self.detected: list[str] = []
        """A few lines on how the log is read."""
        self.warnings: list[str] = []
        """Doubts, each with the flag that settles it. Reading may add more."""
        self.cells = 0
        self.dated = False
        """Whether `time_s` is Unix time."""
        self.current_positive: str | None = None
        """What a positive current was taken to mean, if the format rather than a setting says so."""
        self.skipped = Tally()
        """Whole rows."""
        self.rejected = Tally()
        """Single values."""

    @abstractmethod
    def __iter__(self) -> Iterator[Samples]: ...

    @property
    @abstractmethod
    def share_read(self) -> float:
        """0..1"""

    def read_all(self) -> tuple[Samples, Floats | None]:
        """The whole log, and its reference SOC if it has one."""
        return Samples.concatenate(list(self)), None

    def losses(self) -> list[str]:
        return self.skipped.sentences("Skipped", self.row_noun) + self.rejected.sentences("Rejected", "value")
