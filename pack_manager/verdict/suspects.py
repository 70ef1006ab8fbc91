"""Names the cells that stand out: by how much, and what would settle it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from pack_manager.alerts.messages import ampere_hours
from pack_manager.health.kalman import LEAK
from pack_manager.median import SIGMAS_PER_MEDIAN_DEVIATION
from pack_manager.memory import Memory, Record
from pack_manager.report import Suspect
from pack_manager.verdict import evidence as e
from pack_manager.verdict.modules import LEAST_STEP_V, runs_of
from pack_manager.verdict.standing import SENSOR_ERROR_V

MOST_SUSPECTS = 6
"""Single cells. Where more stand out, the pack has a spread and these are its extremes."""
OUTLIER_SCATTERS = 3.0
"""In a crowd, a suspect lies this far beyond the scatter of its module."""
END_V = 0.01
"""A cell that leads by less ends nothing."""
CYCLE = "Record a full charge and then a deep discharge"
TO_OFFSETS = (e.APART, e.OFFSET, e.AT_BOTTOM, e.AT_TOP)


def suspects_of(memory: Memory, settings: Record, named: Collection[int]) -> tuple[Suspect, ...]:
    """Cells, the furthest out first, and then modules. `named` are the cells that have an alert, from 0."""
    cells = memory.cells
    found = [i for i in np.flatnonzero(cells["ground"]).tolist() if i not in named]
    if len(cells) == 2:  # each lies as far from the middle as the other
        found = [i for i in found if cells["ground"][i] not in TO_OFFSETS or cells["apart_v"][i] < 0]
    if not found:
        return ()
    words, runs = _Words(memory, settings), runs_of(cells["apart_v"])
    modules = [run for run in runs if abs(np.median(cells["apart_v"][run])) > SENSOR_ERROR_V]
    apart = set(_outliers(memory, runs))
    if modules or len(found) > max(2, len(cells) // 16):
        lone = [i for i in found if i in apart or cells["ground"][i] not in TO_OFFSETS]
        offsets = cells["apart_soc"] + cells["imbalance"] + cells["bottom_apart_soc"] + cells["top_apart_soc"]
        extremes = {pick(found, key=lambda i: offsets[i]) for pick in (min, max)}
        found = lone if lone or modules else sorted(extremes)
    found.sort(key=lambda i: -words.size(i))
    found = found[:MOST_SUSPECTS]
    modules = [range(run.start + (run.start in apart), run.stop - (run.stop - 1 in apart)) for run in modules]
    return *map(words.cell, found), *map(words.module, modules)


def _outliers(memory: Memory, runs: list[range]) -> Iterator[int]:
    for run in runs:
        own = memory.cells[run.start : run.stop]
        for view in ("apart_v", "bottom_apart_v", "top_apart_v"):
            away_v = np.abs(own[view] - np.median(own[view]))
            least_v = max(OUTLIER_SCATTERS * SIGMAS_PER_MEDIAN_DEVIATION * np.median(away_v), LEAST_STEP_V)
            counts = np.abs(own[view.replace("_v", "_soc")]) > 0
            yield from (run.start + np.flatnonzero((away_v > least_v) & counts)).tolist()


@dataclass(frozen=True, slots=True)
class _Words:
    memory: Memory
    settings: Record

    def size(self, i: int) -> float:
        """The largest of a cell's figures, each against its threshold."""
        cell, settings = self.memory.cells[i], self.settings
        offsets = cell.apart_soc, cell.imbalance, cell.bottom_apart_soc, cell.top_apart_soc
        return float(
            max(
                max(map(abs, offsets)) / settings.imbalance_soc,
                cell.loss / settings.capacity_loss,
                cell.rise / settings.resistance_rise,
            )
        )

    def cell(self, i: int) -> Suspect:
        cell, tell_apart = self.memory.cells[i], f"{CYCLE}, to tell imbalance from lost capacity."
        match int(cell.ground):
            case e.SMALL:
                finding = f"seems to hold {_percent(cell.loss, cell.loss_sigma)} less than the median cell"
                finding += self._at_an_end(cell)
                step = f"{CYCLE}, to confirm it."
            case e.LEAKY:
                leak = _percent(self.memory.x[i, LEAK], self.memory.P[i, LEAK, LEAK] ** 0.5, decimals=1)
                finding = f"seems to lose {leak} of its charge a day more than the others"
                step = "A few more days of data will settle it."
            case e.RESISTIVE:
                finding = (
                    f"seems to have {_percent(cell.rise, cell.rise_sigma)} more resistance than the rest"
                )
                step = "Check its terminals, and record some more changes of load."
            case e.APART:
                finding, step = f"reads {self._gap(cell.apart_v, cell.apart_soc)}", tell_apart
            case e.OFFSET:
                points = _percent(abs(cell.imbalance), cell.top_sigma, decimals=1).replace("%", "SOC points")
                finding = (
                    f"seems to be {points} {_side(cell.imbalance)} the median cell{self._at_an_end(cell)}"
                )
                step = tell_apart
            case e.AT_BOTTOM:
                gap = self._gap(cell.bottom_apart_v, cell.bottom_apart_soc)
                finding, step = f"read, at the lowest charge seen, {gap}", tell_apart
            case _:
                gap = self._gap(cell.top_apart_v, cell.top_apart_soc)
                finding, step = f"read, at the highest charge seen, {gap}", tell_apart
        return Suspect(i + 1, f"Cell {i + 1} {finding}.{self._ends(i)} {step}")

    def module(self, run: range) -> Suspect:
        own = self.memory.cells[run.start : run.stop]
        apart_v = float(np.median(own["apart_v"]))
        charges = (float(np.median(own[name])) for name in ("apart_soc", "imbalance"))
        return Suspect(
            run.start + 1,
            f"Cells {run.start + 1}-{run.stop} move together, as one module: they read "
            f"{self._gap(apart_v, max(charges, key=abs))}. Measure one of them by hand: if its reading is "
            "right, balance the modules; if not, their monitor is off.",
            run.stop,
        )

    def _gap(self, apart_v: float, apart_soc: float) -> str:
        pack = self.memory.pack[0]
        capacity_ah = pack.capacity_ah if pack.capacity_ah > 0 else self.settings.nameplate_ah
        is_sized = pack.size_is_known and not pack.model_fails
        amount = f" ({ampere_hours(abs(apart_soc) * capacity_ah)})" if is_sized else ""
        charge = f", or about {100 * abs(apart_soc):.0f} % of charge{amount}" * bool(abs(apart_soc) >= 0.01)
        return f"{1000 * abs(apart_v):.0f} mV {_side(apart_v)} the median cell{charge}"

    def _at_an_end(self, cell: Record) -> str:
        apart_v, end = max(
            (cell.bottom_apart_v, "lowest"), (cell.top_apart_v, "highest"), key=lambda e: abs(e[0])
        )
        words = f", and read {1000 * abs(apart_v):.0f} mV {_side(apart_v)} it at the {end} charge seen"
        return words * bool(abs(apart_v) >= END_V)

    def _ends(self, i: int) -> str:
        bottom_v, top_v = self.memory.cells["bottom_apart_v"], self.memory.cells["top_apart_v"]
        ends = ["a discharge"] * bool(bottom_v.argmin() == i and -bottom_v[i] >= END_V)
        ends += ["a charge"] * bool(top_v.argmax() == i and top_v[i] >= END_V)
        return f" It is the first to end {' and '.join(ends)}, and so limits the pack." * bool(ends)


def _percent(value: float, sigma: float, decimals: int = 0) -> str:
    return f"{100 * value:.{decimals}f} ± {max(100 * sigma, 10**-decimals):.{decimals}f} %"


def _side(value: float) -> str:
    return "below" if value < 0 else "above"
