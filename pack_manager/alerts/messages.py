"""Words an alert: the cell, the evidence and the next step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cell_agent.samples import POSSIBLE_TEMPERATURE_C, Floats
from pack_manager.alerts import sensors
from pack_manager.alerts.crowds import COMPANY
from pack_manager.alerts.current import has_dead_band
from pack_manager.alerts.flaws import FLAWS
from pack_manager.health.kalman import LEAK
from pack_manager.memory import Memory, Record
from pack_manager.report import AlertKind, PackReport, Severity

LISTED_RUNS = 6
QUOTED_CAPACITY = 0.025
"""A message gives ampere-hours only if they are known to this share."""
Indices = list[int]


@dataclass(frozen=True, slots=True)
class Case:
    """An alert that is being raised, and the pack at that moment."""

    kind: AlertKind
    index: int | None
    """The cell, counted from 0."""
    severity: Severity
    memory: Memory
    settings: Record
    report: PackReport
    parallel: int

    @property
    def pack(self) -> Record:
        return self.memory.pack[0]

    def column(self, name: str) -> Floats:
        return np.asarray(self.memory.cells[name])

    def among(self, affected: object) -> Indices:
        """The alert's cell, or for a pack's alert the cells that a mask picks."""
        return np.flatnonzero(np.asarray(affected)).tolist() if self.index is None else [self.index]

    def worst(self, sizes: Floats, threshold: float) -> tuple[Indices, int]:
        """The cells that a figure is about, and the worst of them."""
        sizes = np.nan_to_num(sizes, nan=-math.inf)
        worst = int(np.argmax(sizes)) if self.index is None else self.index
        return self.among(sizes >= min(threshold, sizes[worst])), worst

    def measure(self, figure: str) -> Floats:
        """(cells, 2) A health figure of each cell, with its sigma."""
        return np.column_stack([self.column(figure), self.column(f"{figure}_sigma")])

    @property
    def next_step(self) -> int:
        return int(self.severity == "critical")


def name_cells(indices: Indices) -> str:
    """As in "Cell 3" or "Cells 3, 7-9"."""
    runs = np.split(np.array(indices) + 1, np.flatnonzero(np.diff(indices) > 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:LISTED_RUNS]]
    rest = sum(len(run) for run in runs[LISTED_RUNS:])
    return f"Cell{'s' * (len(indices) > 1)} {', '.join(words)}" + f" and {rest} more" * (rest > 0)


def _probes(case: Case, indices: Indices, verb: str) -> str:
    """As `_subject`, unless one probe serves every cell."""
    shared = len(indices) == case.report.pack.series > 1 and not case.pack.has_probes
    return f"The pack {_singular(verb)}" if shared else _subject(indices, verb)


def _singular(verb: str) -> str:
    return {"have": "has", "are": "is"}.get(verb, f"{verb}s")


def _subject(indices: Indices, verb: str) -> str:
    """As in "Cell 3 reads" or "Cells 3-5 read"."""
    return f"{name_cells(indices)} {verb if len(indices) > 1 else _singular(verb)}"


def _up_to(indices: Indices, words: str = "up to ") -> str:
    return words * (len(indices) > 1)


def ampere_hours(charge_ah: float) -> str:
    return f"{charge_ah:.{0 if charge_ah >= 100 else 1 if charge_ah >= 1 else 2}f} Ah"


def _imbalance(case: Case) -> str:
    figures, i = case.report.pack, case.index
    gain_ah = figures.balancing_gain_ah
    gain = f" Balancing would recover about {ampere_hours(gain_ah)}." if gain_ah >= 0.005 else ""
    if i is None:
        cells = np.flatnonzero(case.column("in_spread")).tolist() or list(range(figures.series))
        offsets = case.column("imbalance")[cells]
        lowest, highest = cells[offsets.argmin()] + 1, cells[offsets.argmax()] + 1
        who = "The cells'" if len(cells) == figures.series else "Apart from those with an alert, the cells'"
        return (
            f"{who} SOCs lie {100 * np.ptp(offsets):.0f} points apart, from cell {lowest} (lowest) "
            f"to cell {highest} (highest).{gain} "
            "Give the BMS time to balance at full charge."
        )
    offset, sigma = case.measure("offset")[i]
    side, cure = ("below", "Charge it or bleed the others") if offset < 0 else ("above", "Bleed it")
    proven = case.measure("loss")[i, 1] < case.settings.capacity_loss / 2
    doubt = "if it drifts off again, it leaks" if proven else "a deep cycle will show if it is also weak"
    return (
        f"Cell {i + 1} is {100 * abs(offset):.1f} ± {100 * sigma:.1f} SOC points {side} the pack's median."
        f"{gain} {cure}; {doubt}."
    )


def _low_capacity(case: Case) -> str:
    losses = case.measure("loss")
    cells, i = case.worst(losses[:, 0], COMPANY * case.settings.capacity_loss)
    loss, sigma = losses[i]
    capacity_ah = case.report.cells.capacity_ah[i]
    quotable = case.report.pack.capacity_sigma_ah < QUOTED_CAPACITY * case.report.pack.capacity_ah
    holds = (
        f"{ampere_hours(capacity_ah)}, "
        if len(cells) == 1 and quotable and capacity_ah > 0
        else _up_to(cells)
    )
    limits = ", and limits the pack" if len(cells) == 1 and loss >= losses[:, 0].max() else ""
    lost = round(loss * case.parallel)
    # In a wide group any loss is close to some whole number of cells, which proves nothing.
    whole = 1 <= lost < case.parallel <= 12 and abs(loss - lost / case.parallel) < max(2 * sigma, 0.015)
    step = (
        f"That looks like {lost} of its {case.parallel} parallel cells lost: check their fuses and welds."
        if whole and len(cells) == 1
        else "Balancing will not help; confirm with a capacity test and plan a replacement."
    )
    return (
        f"{_subject(cells, 'hold')} {holds}{100 * loss:.0f} ± {max(100 * sigma, 1):.0f} % less than "
        f"the pack's median{limits}. {step}"
    )


def _high_resistance(case: Case) -> str:
    rises = case.measure("rise")
    cells, i = case.worst(rises[:, 0], COMPANY * case.settings.resistance_rise)
    ohm = case.report.cells.resistance_ohm[i]
    value = f" ({1000 * ohm:.3g} mΩ)" if ohm > 0 else ""
    return (
        f"{_subject(cells, 'have')} {_up_to(cells)}{100 * rises[i, 0]:.0f} ± {100 * rises[i, 1]:.0f} % more "
        f"resistance{value} than the pack's median at the same temperature. "
        "Check the terminals and busbars first; if they are sound, it is ageing."
    )


def _self_discharge(case: Case) -> str:
    leaks = case.memory.x[:, LEAK]
    cells, i = case.worst(leaks, case.settings.self_discharge_per_day)
    sigma = math.sqrt(case.memory.P[i, LEAK, LEAK])
    step = (
        "Check for a balancing resistor that is stuck on; otherwise have the cell inspected.",
        "That may be an internal short: stop charging and have the pack inspected now.",
    )[case.next_step]
    amps = f" ({1000 * leaks[i] * case.settings.capacity_ah / 24:.0f} mA)" * bool(case.pack.size_is_known)
    return (
        f"{_subject(cells, 'lose')} {_up_to(cells)}{100 * leaks[i]:.1f} ± {100 * sigma:.1f} % of charge "
        f"a day{amps} more than the others. {step}"
    )


def _voltage(case: Case) -> str:
    over = case.kind == "over_voltage"
    limit_v = case.settings.voltage_max_v if over else case.settings.voltage_min_v
    volts = np.where(case.column("sensor") == sensors.SOUND, case.column("raw_v"), math.nan)
    cells, i = case.worst(volts - limit_v if over else limit_v - volts, 0.0)
    side, extreme, action = ("above", "up to ", "charging") if over else ("below", "down to ", "discharging")
    step = (f"Stop {action}, and check why the BMS did not.", "Take the pack out of use and inspect it now.")
    return (
        f"{_subject(cells, 'read')} {_up_to(cells, extreme)}{volts[i]:.3f} V, {side} the limit of "
        f"{limit_v:.2f} V. {step[case.next_step]}"
    )


def _temperature(case: Case) -> str:
    celsius, settings = case.report.cells.temperature_c, case.settings
    if case.kind == "over_temperature":
        cells, i = case.worst(celsius, settings.temperature_max_c)
        step = ("Reduce the load and check the cooling.", "Stop using the pack and keep clear of it.")
        return (
            f"{_probes(case, cells, 'are')} at {_up_to(cells) * bool(case.pack.has_probes)}"
            f"{celsius[i]:.0f} °C, above the limit of {settings.temperature_max_c:.0f} °C. "
            f"{step[case.next_step]}"
        )
    limit_c = case.pack.coldest_c
    charging = limit_c > settings.temperature_min_c
    cells, i = case.worst(-celsius, -limit_c)
    return (
        f"{_probes(case, cells, 'are')} as cold as {celsius[i]:.0f} °C, below the limit of {limit_c:.0f} °C"
        f"{' for charging' * bool(charging)}. Warm the pack before {'charging' if charging else 'using'} it."
    )


def _over_current(case: Case) -> str:
    amps, settings = case.pack.current_a, case.settings
    verb, limit_a = ("takes", settings.charge_max_a) if amps > 0 else ("gives", settings.discharge_max_a)
    return (
        f"The pack {verb} {abs(amps):.1f} A, above its limit of {limit_a:.1f} A. "
        "Reduce the current, or correct the limit if the pack is rated for more."
    )


def _sensor_fault(case: Case) -> str:
    pack, cause, volts = case.pack, case.column("sensor"), case.column("raw_v")
    if case.severity == "info":
        return _note(case)
    if case.index is None and pack.flaw:
        return FLAWS[int(pack.flaw)](pack)
    if case.index is None and abs(pack.raw_a) > case.settings.plausible_a:
        return f"The current reads {pack.raw_a:.1f} A, which cannot be. Check its sensor, unit and decoding."
    if case.index is None and abs(pack.mismatch_v) > (
        case.settings.pack_voltage_mismatch * len(volts) * case.settings.full_v
    ):
        needed = round(pack.measured_v / pack.mean_v) if 0 < pack.measured_v / pack.mean_v < math.inf else 0
        if len(volts) < needed <= 4 * len(volts):
            return (
                f"The pack measures {pack.measured_v:.1f} V, which takes {needed} cells, but the "
                f"{len(volts)} that are read add up to {np.nansum(volts):.1f} V. "
                "Send every cell, and check the BMS's cell count."
            )
        return (
            f"The cells add up to {np.nansum(volts):.1f} V, but the pack measures {pack.measured_v:.1f} V. "
            "Check that every cell is mapped once, and both sensors' calibration."
        )
    cells = [i for i in case.among(cause) if cause[i]]
    if not cells:
        celsius = case.column("raw_c")
        cells = case.among((celsius <= POSSIBLE_TEMPERATURE_C[0]) | (celsius >= POSSIBLE_TEMPERATURE_C[1]))
        return (
            f"{_probes(case, cells, 'report')} {celsius[cells[0]]:.0f} °C, which is out of range. "
            "Check the probe and its decoding, and make sure that the pack is not hot."
        )
    i = cells[0]
    if cause[i] == sensors.SENSE_WIRE:
        return (
            f"Cells {i + 1} and {i + 2} read {volts[i]:.3f} V and {volts[i + 1]:.3f} V, with a normal sum. "
            "Check the sense wire between them; the cells are probably sound."
        )
    cells = [k for k in cells if cause[k] == cause[i]]
    if cause[i] == sensors.FROZEN:
        return (
            f"{_subject(cells, 'have')} shown the same voltage for {case.column('unchanged_s')[i] / 60:.0f} "
            "min while load or charge changed. Check the link to the cell monitor."
        )
    return (
        f"{_subject(cells, 'read')} {_up_to(cells, 'values such as ')}{volts[i]:.3f} V, which no working "
        "cell does. Measure by hand, then check the sense wires and the decoding."
    )


def _note(case: Case) -> str:
    pack, notes = case.pack, []
    if not math.isnan(pack.impossible_soc):
        notes.append(
            f"The BMS gives its SOC as {100 * float(pack.impossible_soc):.4g} %, which cannot be, so that is "
            "not shown. Check its unit and decoding."
        )
    if has_dead_band(case.settings, pack):
        notes.append(
            f"The current reads 0 below about {pack.least_a:.2g} A, so small loads go uncounted and the "
            "SOC is less sure. Lower the BMS's threshold for current, or take the current from a shunt."
        )
    if pack.glitches >= sensors.GLITCHES:
        notes.append(
            f"{pack.glitches:.0f} cell readings were impossible for a moment, such as {pack.glitch_v:.3f} V, "
            "and were left out. If this keeps happening, check the BMS link and the decoding."
        )
    return " ".join(notes)


def _stale_data(case: Case) -> str:
    if case.index is None and case.pack.current_silent_s > case.settings.stale_s:
        return (
            f"No current has come for {case.pack.current_silent_s:.0f} s while other signals go on, so "
            "charge is not being counted. Check the current sensor and its source."
        )
    signal, silent_s = "voltage", case.column("silent_s")
    overdue = silent_s > np.maximum(case.settings.stale_s, 3 * case.column("interval_s"))
    if not overdue[case.among(overdue)].any():
        signal, silent_s = "temperature", case.column("probe_silent_s")
        overdue = silent_s > sensors.PROBE_PATIENCE * case.settings.stale_s
    cells = case.among(overdue)
    return (
        f"{_subject(cells, 'have')} sent no {signal} for {silent_s[cells].max():.0f} s while other signals "
        "go on. Check the cell monitor, its link and its agent."
    )


WORDING: dict[AlertKind, Callable[[Case], str]] = {
    "imbalance": _imbalance,
    "low_capacity": _low_capacity,
    "high_resistance": _high_resistance,
    "self_discharge": _self_discharge,
    "over_voltage": _voltage,
    "under_voltage": _voltage,
    "over_temperature": _temperature,
    "under_temperature": _temperature,
    "over_current": _over_current,
    "sensor_fault": _sensor_fault,
    "stale_data": _stale_data,
}
