"""How far one destination has got in the log of results."""

from dataclasses import dataclass, field
from typing import Self

from gateway.store.rows import Row


@dataclass(slots=True)
class Position:
    delivered_id: int
    behind: dict[str, int] = field(default_factory=dict)
    """For each pack that the others have overtaken, the id up to which it is delivered."""
    depth: int = 0
    size: int = 0
    """Of what waits, as is `depth`."""

    @classmethod
    def from_marks(cls, destination: str, marks: dict[str, int]) -> Self:
        prefix = f"{destination}/"
        behind = {key.removeprefix(prefix): at for key, at in marks.items() if key.startswith(prefix)}
        return cls(marks.get(destination, 0), behind)

    def marks(self, destination: str) -> dict[str, int]:
        """As rows of the `outboxes` table. A destination that has taken nothing needs none."""
        own = {destination: self.delivered_id} if self.delivered_id else {}
        return own | {f"{destination}/{pack}": at for pack, at in self.behind.items()}

    def lacks(self, row: Row) -> bool:
        return row.id > self.behind.get(row.pack, self.delivered_id)
