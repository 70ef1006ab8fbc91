"""What is known of a cell from its chemistry alone: its voltages, and the electrodes that it may have."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from cell_agent.library import load_cell
from cell_agent.model import CellModel
from cell_agent.samples import Floats

# Columns of electrodes.csv. One that is named twice is twice as likely.
GRAPHITES = tuple(
    f"graphite_{source}"
    for source in (
        "mohtat2020", "ai2020", "ecker2015", "marquis2019",
        "ramadass2004", "safari2011", "colclasure2020", "ampworks",
    )
)  # fmt: skip
LFP_GRAPHITES = (*GRAPHITES, *["graphite_a123"] * len(GRAPHITES))
"""Half are that of a whole commercial cell, whose steps are softer than a laboratory electrode's."""
NICKEL_RICH = ("nmc_chen2020", "nmc_chen2020", "nca_kim2011", "nca_smith2017")
LAYERED_OXIDES = (
    *NICKEL_RICH, "nmc_mohtat2020", "nmc_mohtat2020", "nmc_colclasure2020", "nmc_ampworks",
    "nco_ecker2015", "lco_ai2020", "lco_marquis2019",
)  # fmt: skip

Profile = tuple[tuple[float, ...], tuple[float, ...]]
"""SOCs, and a value at each."""
SLOPED: Profile = ((0, 0.1, 0.25, 0.5, 0.7, 1), (1, 0.6, 0.5, 0.1, 0.15, 0))
FLAT: Profile = ((0.85, 0.95), (1, 0))


@dataclass(frozen=True)
class Chemistry:
    name: str
    """Also that of its built-in cell."""
    label: str
    usual: float
    """How common it is, for `--cell auto`. At 0, its voltages cannot be told from another's."""
    empty_v: float
    full_v: float
    """At rest after a usual charge."""
    hysteresis_v: float
    negative_fraction: Profile = SLOPED
    """How much of the OCV's slope is the negative electrode's, and so moves when lithium is lost."""
    negatives: tuple[str, ...] = ()
    positives: tuple[str, ...] = ()
    with_silicon: float = 0.0
    blended: float = 0.0
    """The fractions of such cells with silicon in the negative electrode, and with a blended positive one."""
    relatives: tuple[str, ...] = ()
    """Further built-in cells whose curves belong to the family."""
    shows_below_v: float = np.inf
    """Above this, a more common chemistry gives the same voltages."""

    @property
    def cell(self) -> CellModel:
        return load_cell(self.name)

    @cached_property
    def voltages_v(self) -> Floats:
        """At even steps of SOC."""
        return self.cell.ocv(np.linspace(0, 1, 201))


CHEMISTRIES = {
    chemistry.name: chemistry
    for chemistry in (
        Chemistry("nmc", "NMC or another 4.2 V chemistry", 0.5, 3.0, 4.19, 0.005,
                  SLOPED, GRAPHITES, LAYERED_OXIDES, 0.2, 0.08, ("nca",)),
        Chemistry("lfp", "LFP", 0.46, 2.5, 3.6, 0.017, FLAT, LFP_GRAPHITES, ("lfp_prada2013",), 0.0, 0.12),
        Chemistry("nca", "NCA", 0.0, 2.5, 4.19, 0.007, SLOPED, GRAPHITES, NICKEL_RICH, 0.3),
        Chemistry("lto", "lithium titanate (LTO)", 0.03, 1.8, 2.7, 0.005, ((0, 0.05), (1, 0))),
        Chemistry("sodium-ion", "sodium-ion", 0.01, 1.7, 3.95, 0.015, shows_below_v=2.9),
    )
}  # fmt: skip


@lru_cache(maxsize=4096)
def likeliest_at(voltage_v: float) -> Chemistry:
    """By one voltage, which may be under load: the chemistry that spends most of its charge near it."""
    near_v = 0.08

    def chance(chemistry: Chemistry) -> float:
        sigmas = (chemistry.voltages_v - voltage_v) / near_v
        return chemistry.usual * float(np.mean((1 + sigmas**2 / 9) ** -5))

    return max(CHEMISTRIES.values(), key=chance)
