"""Gives the first verdict that applies, with its reason."""

from collections.abc import Callable, Sequence

import numpy as np

from pack_manager.health.curve import CURVE_FROM, CURVE_STEP, OCV_V
from pack_manager.memory import Memory
from pack_manager.report import DATA_KINDS, Alert, Suspect, Verdict
from pack_manager.settings import Setup
from pack_manager.verdict.evidence import CLEARING_SIGMAS, FEWEST_ROWS
from pack_manager.verdict.standing import FLATTEST_SLOPE_V, SENSOR_ERROR_V

QUESTIONS = {
    "balance_is_clear": ("balance", "a full charge"),
    "capacity_is_clear": ("capacity", "a deep discharge after a full charge"),
    "resistance_is_clear": ("resistance", "some changes of load"),
    "leak_is_clear": ("self-discharge", "several hours of use on each of the next few days"),
}
"""What the cells must be cleared on, and what data does that."""
LEAK_CURE_ON_A_PLATEAU = "a full charge on each of the next few days"
"""The flat middle of the curve hides a leak."""
WHY_MORE_DAYS = " A leak can begin at any time, so only the last few days can rule one out."
MIDDLE_SOC = (0.4, 0.8)
MANY_LOAD_STEPS = 30.0


def verdict_of(
    alerts: Sequence[Alert], problem: str | None, of_cells: Verdict, restate: Callable[[Alert], Alert]
) -> Verdict:
    """`alerts` are the open ones, the most urgent first. `problem` is why the model does not fit."""
    faults = [alert for alert in alerts if alert.kind not in DATA_KINDS]
    wrong = [alert for alert in alerts if alert.kind == "sensor_fault" and alert.severity != "info"]
    doubts = [restate(wrong[0]).message] if wrong else [problem] if problem else []  # bad data fits no model
    if faults:
        others = len(faults) - 1
        more = f" {others} more {'alert is' if others == 1 else 'alerts are'} open." * bool(others)
        return Verdict("fault", restate(faults[0]).message + more, of_cells.suspects).doubted(doubts)
    if doubts or not alerts:
        return of_cells.doubted(doubts)
    if alerts[0].kind == "stale_data" and of_cells.name != "suspect":
        return Verdict("undecided", restate(alerts[0]).message)
    return Verdict(of_cells.name, f"{of_cells.reason} {restate(alerts[0]).message}", of_cells.suspects)


def occasion_of(memory: Memory) -> tuple[float, ...]:
    """The verdict on the cells stays the same while this does: the window, and what may change within one."""
    pack = memory.pack
    return pack["window"][0], pack["flaw"][0], pack["steps"][0] > MANY_LOAD_STEPS


def verdict_on_cells(memory: Memory, setup: Setup, suspects: tuple[Suspect, ...]) -> Verdict:
    """What holds while no alert is open. It rests on closed windows, and on `occasion_of`."""
    pack, cells = memory.pack[0], memory.cells
    if suspects:
        others = [suspect.place for suspect in suspects[1:]]
        also = f" Also suspect: {_listed(others)}." if others else ""
        return Verdict("suspect", suspects[0].message + also, suspects)
    if len(cells) == 1:
        return Verdict(
            "undecided",
            "One cell has no others to be compared with, so only its limits and sensors are checked.",
        )
    if pack.stood_rows < FEWEST_ROWS:
        return Verdict("undecided", "The cells have not been compared yet. That takes some minutes of data.")
    missing = dict(question for field, question in QUESTIONS.items() if not pack[field])
    if not missing:
        return Verdict(
            "healthy",
            f"All {len(cells)} cells agree in {_listed([topic for topic, _ in QUESTIONS.values()])}, and the "
            "data would have shown a cell that does not.",
        )
    why = WHY_MORE_DAYS * (list(missing) == ["self-discharge"])
    if not pack.resistance_is_clear and pack.steps > MANY_LOAD_STEPS:
        missing["resistance"], why = _resistance_cure(memory, setup)
    if not pack.leak_is_clear and _has_plateau(setup):
        missing["self-discharge"] = LEAK_CURE_ON_A_PLATEAU
    topics, cures = tuple(missing), tuple(missing.values())
    apart_v = cells["apart_v"]
    lowest, highest = int(apart_v.argmin()) + 1, int(apart_v.argmax()) + 1
    spread = f"{max(1000 * np.ptp(apart_v), 1):.0f} mV"
    extremes = f", from cell {lowest} (lowest) to cell {highest} (highest)" * bool(np.ptp(apart_v) >= 0.005)
    cures = cures[1:] if topics[:2] == ("balance", "capacity") else cures  # the second holds the first
    finding = f"No cell stands out: of late they lie within {spread}{extremes}."
    if pack.may_be_full_lfp and np.ptp(apart_v) > 2 * SENSOR_ERROR_V:
        finding = (
            f"The cells lie within {spread}{extremes}, as those of a full LFP pack may. "
            "If they are not LFP, name their chemistry with --cell."
        )
    return Verdict(
        "undecided",
        f"{finding} The data cannot yet clear them on {_listed(topics)}. Record {_listed(cures)}.{why}",
    )


def _resistance_cure(memory: Memory, setup: Setup) -> tuple[str, str]:
    """What to record and why, when many changes of load have not cleared the cells."""
    cells, settings = memory.cells, setup.settings[0]
    i = int(cells["rise_sigma"].argmax())
    sigma, warmer_c = cells["rise_sigma"][i], cells["warmer_c"][i] * memory.pack[0].has_probes
    if CLEARING_SIGMAS * sigma < settings.resistance_rise:
        i = int((cells["rise"] + cells["rise_sigma"]).argmax())
        rise = f"{100 * cells['rise'][i]:.0f} ± {100 * cells['rise_sigma'][i]:.0f} %"
        return "more use under load", f" Cell {i + 1} may have more resistance than the rest, by {rise}."
    if (settings.ohm_sigma_per_kelvin * warmer_c) ** 2 > sigma**2 / 2:
        apart = f"{abs(warmer_c):.0f} K {'warmer' if warmer_c > 0 else 'colder'}"
        why = f" Cell {i + 1} runs {apart} than the rest, which hides its resistance."
        return "some use with the cells at one temperature", why
    why = f" The loads so far show the cells' resistances only to within {100 * sigma:.0f} %."
    return "heavier loads that last some minutes", why


def _has_plateau(setup: Setup) -> bool:
    low_v, high_v = (setup.curve[OCV_V, round((soc - CURVE_FROM) / CURVE_STEP)] for soc in MIDDLE_SOC)
    return bool(high_v - low_v < FLATTEST_SLOPE_V * (MIDDLE_SOC[1] - MIDDLE_SOC[0]))


def _listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]
