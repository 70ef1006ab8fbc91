"""What the pack manager says about a pack. Field names are also those of InfluxDB, MQTT and the JSON API."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cell_agent.samples import Floats

Severity = Literal["info", "warning", "critical"]
AlertKind = Literal[
    "imbalance",
    "low_capacity",
    "high_resistance",
    "self_discharge",
    "over_voltage",
    "under_voltage",
    "over_temperature",
    "under_temperature",
    "over_current",
    "sensor_fault",
    "stale_data",
]
DATA_KINDS = ("sensor_fault", "stale_data")
"""Alerts of these kinds are about the data. All others are about the battery."""
VerdictName = Literal["fault", "bad_data", "suspect", "undecided", "healthy"]
"""In order: the first that applies is given."""


@dataclass(frozen=True, slots=True)
class Alert:
    """One episode, known by its kind, cell and `raised_s`. It is announced when raised and when cleared.

    A rise in severity clears the episode and raises a new one at the same time.
    """

    kind: AlertKind
    cell: int | None
    """Counted from 1; None for the whole pack."""
    severity: Severity
    raised_s: float
    cleared_s: float | None
    message: str

    @property
    def changed_s(self) -> float:
        return self.raised_s if self.cleared_s is None else self.cleared_s


@dataclass(frozen=True, slots=True)
class CellFigures:
    """An array per figure, an entry per parallel group. NaN means that the data cannot tell yet."""

    soc: Floats
    soc_sigma: Floats
    soc_offset: Floats
    """Against the pack's median cell."""
    soc_offset_sigma: Floats
    voltage_v: Floats
    """The last valid reading."""
    model_voltage_v: Floats
    temperature_c: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
    resistance_ohm: Floats
    """Over a 10 s pulse at half charge and 25 C."""
    resistance_sigma_ohm: Floats
    self_discharge_per_day: Floats
    """SOC lost per day beyond the pack's median cell."""
    self_discharge_sigma_per_day: Floats
    bleed_ah: Floats
    """The charge to take out of this cell to balance the pack."""


@dataclass(frozen=True, slots=True)
class PackFigures:
    """The pack as a whole. NaN means unknown; cells count from 1, and 0 means none."""

    soc: float
    """Usable charge: what the emptiest cell can give, over that plus what the fullest can take."""
    soc_sigma: float
    bms_soc: float
    current_a: float
    voltage_v: float
    temperature_min_c: float
    temperature_max_c: float
    soc_spread: float
    voltage_spread_v: float
    capacity_ah: float
    """Of the median cell."""
    capacity_sigma_ah: float
    resistance_ohm: float
    """Of the whole string."""
    soh: float
    """`capacity_ah` over the nominal capacity."""
    usable_capacity_ah: float
    usable_energy_wh: float
    balancing_gain_ah: float
    """What balancing would recover."""
    ageing_loss_ah: float
    """What the weakest cell lacks against the nominal capacity, which balancing cannot recover."""
    charge_power_w: float
    """The most that the pack can take for 10 s."""
    discharge_power_w: float
    time_to_empty_s: float
    time_to_full_s: float
    emptiest_cell: int
    fullest_cell: int
    charge_power_cell: int
    discharge_power_cell: int
    series: int
    stale_cells: int
    """How many cells have stopped reporting. Above 0, the report is partial."""
    open_alerts: int
    severity: int
    """Of the worst open alert: 0 none, 1 info, 2 warning, 3 critical."""


@dataclass(frozen=True, slots=True)
class ModelAccount:
    """What the cell model rests on, in sentences for people."""

    cell: str
    """The name of the built-in cell or the cell file that it started from."""
    basis: str
    learned: tuple[str, ...] = ()
    unknown: tuple[str, ...] = ()
    """Each with what would teach it."""
    problem: str | None = None
    """Why the model or the nameplate does not fit, and the cure."""

    @property
    def sentences(self) -> tuple[str, ...]:
        return self.problem or self.basis, *self.learned, *self.unknown


@dataclass(frozen=True, slots=True)
class Suspect:
    """A cell, or a module, that stands out though the cause or the size is not established."""

    cell: int
    """Counted from 1. Of a module, its first."""
    message: str
    """By how much, and what would settle it."""
    last_cell: int | None = None
    """Of a module."""

    @property
    def place(self) -> str:
        return f"cells {self.cell}-{self.last_cell}" if self.last_cell else f"cell {self.cell}"


@dataclass(frozen=True, slots=True)
class Verdict:
    """What can be said of the pack as a whole."""

    name: VerdictName
    reason: str
    suspects: tuple[Suspect, ...] = ()
    """They have no alert, and may stand beside a fault or bad data."""

    def doubted(self, doubts: Sequence[str]) -> "Verdict":
        """This verdict, given sentences on where the data contradicts itself or physics."""
        if not doubts:
            return self
        text = " ".join(doubt.removesuffix(".") + "." for doubt in doubts)
        if self.name == "fault":
            return Verdict("fault", f"{self.reason} The data is in doubt too. {text}", self.suspects)
        return Verdict("bad_data", text, self.suspects)

    @classmethod
    def from_alert(cls, worst: Alert | None) -> "Verdict":
        """For a report of a release that gave no verdict."""
        if worst and worst.kind not in DATA_KINDS:
            return cls("fault", worst.message)
        if worst and worst.kind == "sensor_fault" and worst.severity != "info":
            return cls("bad_data", worst.message)
        return UNJUDGED


UNJUDGED = Verdict("undecided", "This report is from a release that gave no verdict.")


@dataclass(frozen=True, slots=True)
class PackReport:
    """A pack's state at one sample."""

    time_s: float
    pack: PackFigures
    cells: CellFigures
    worst_alert: Alert | None = None
    """The open alert to read first: the most severe, then one that names a cell, then the newest."""
    model: ModelAccount | None = None
    verdict: Verdict = UNJUDGED
