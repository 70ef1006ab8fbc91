"""The daily record: a pack's health at its last report of each day, in UTC."""

from dataclasses import dataclass

from cell_agent.samples import Floats
from pack_manager.fade import Fade
from pack_manager.report import PackReport

DAY_S = 86_400
PACK_HEALTH = (
    "capacity_ah",
    "capacity_sigma_ah",
    "soh",
    "resistance_ohm",
    "soc_spread",
    "usable_capacity_ah",
)
CELL_HEALTH = (
    "capacity_ah",
    "capacity_sigma_ah",
    "resistance_ohm",
    "resistance_sigma_ohm",
    "self_discharge_per_day",
    "self_discharge_sigma_per_day",
)


@dataclass(frozen=True, slots=True)
class Day:
    """Figures have the names that they have in a report or in `Fade`. NaN means unknown."""

    time_s: float
    pack: dict[str, float]
    cells: dict[str, Floats]

    @property
    def series(self) -> int:
        return len(self.cells["capacity_ah"])


def day_of(report: PackReport) -> Day:
    pack = {name: float(getattr(report.pack, name)) for name in PACK_HEALTH}
    return Day(
        report.time_s, pack | Fade()._asdict(), {name: getattr(report.cells, name) for name in CELL_HEALTH}
    )
