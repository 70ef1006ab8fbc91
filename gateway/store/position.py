"""How far one destination has got in the log of results."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

from gateway.store.rows import Row


@dataclass(slots=True)
class Position:
    delivered_id: int
    behind: dict[str, int] = field(default_factory=dict)
    """For each pack that the others have overtaken, the id up to which it is delivered."""
    tier: int | None = None
    """The only one that the destination takes, if not all."""
    depth: int = 0
    size: int = 0
    """Of what waits, as is `depth`."""

    @classmethod
    def from_marks(cls, destination: str, marks: dict[str, int]) -> Self:
        prefix = f"{destination}/"
        behind = {key.removeprefix(prefix): at for key, at in marks.items() if key.startswith(prefix)}
        return cls(marks.get(destination, 0), behind)

    def marks(self, destination: str) -> dict[str, int]:
        """As rows of the `outboxes` table. A destination that is to get all from the start needs none."""
        own = {destination: self.delivered_id} if self.delivered_id or self.tier is not None else {}
        return own | {f"{destination}/{pack}": at for pack, at in self.behind.items()}

    def lacks(self, row: Row) -> bool:
        return self.tier in (None, row.tier) and row.id > self.behind.get(row.pack, self.delivered_id)

    def span(self, pack: str | None, last_id: int) -> tuple[int, int]:
        """The ids after and up to which results wait: of a pack that is behind, or else of any pack."""
        return (self.behind[pack], self.delivered_id) if pack else (self.delivered_id, last_id)

    def move(self, row_id: int, pack: str | None, refused: Collection[str]) -> None:
        """Move one pack that is behind, or else all the others but for `refused`."""
        if not pack:
            self.behind = dict.fromkeys(refused, self.delivered_id) | self.behind
            self.delivered_id = row_id
        elif row_id < self.delivered_id:
            self.behind[pack] = row_id
        else:
            del self.behind[pack]
