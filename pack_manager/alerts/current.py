"""Holds the current against the voltages, which must follow it whatever the cell.

Each check keeps a score in the pack's record, and the time from which the current was wrong if it is.
"""

import math

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from pack_manager.health.curve import soc_at
from pack_manager.health.window import DAY_S, Window
from pack_manager.memory import Record
from pack_manager.readings import IDLE_C_RATE

VOTE_V, LEAST_EXPECTED_V = 0.008, 0.002
LEAST_SLOPE_V = 0.3
NEGLIGIBLE_LOAD = 0.2
"""As a fraction of the voltage's move."""
AGREEMENT_WEIGHT = 2.0
"""Votes that fall by chance must lead nowhere."""
REVERSED_VOTES = 7.0

SETTLING_S = 1800.0
STUCK_HOURS = 6.0
"""Slower moves are forgotten: they may be a small load, or self-discharge."""
STUCK_SOC = 0.05
RELAXATION_V = 0.02
"""Of each end of a move, which may be hysteresis or temperature."""
CAPACITY_FACTOR = 3.0
"""The cell may be this much smaller than it is taken for."""

STEP_C_RATE = 0.005
STEPS_REMEMBERED, FEWEST_STEPS, LEAST_CORRELATION = 300.0, 10.0, 0.5
DROPOUT_ROWS = 3.0
"""A longer spell at 0 is taken for a pause."""
DROPOUT_V, DROPOUT_RESPONSE = 0.0015, 0.3
DROPOUTS, DROPOUTS_FADE_S = 6.0, 3 * 3600.0

EDGE, EDGE_CROSSINGS = 1.3, 10.0
"""A dead band shows as a current that keeps leaving 0 at about its least value."""
DEAD_BAND_C_RATES = (0.01, 0.045)


@lean_kernel
def vote_on_sign(pack: Record, window: Window) -> None:
    """Each time the voltage has moved, see whether the current says that it should have (Page's CUSUM).

    The means of windows vote, so it does no harm that voltages lag. Where the change of load pulls one way
    and the charge the other, either sign could explain the move.
    """
    terminal_v = window.level_v + window.overpotential_v
    moved_v = math.nan if window.uncounted_s else terminal_v - pack.vote_v
    if abs(moved_v) < VOTE_V + pack.step_v:
        return
    load_v = window.overpotential_v - pack.vote_overpotential_v
    charge_v = max(pack.slope_v, LEAST_SLOPE_V) * (window.loaded_charge - pack.vote_charge)
    pack.vote_v, pack.vote_overpotential_v = terminal_v, window.overpotential_v
    pack.vote_charge = window.loaded_charge
    is_clear = load_v * charge_v >= 0.0 or abs(load_v) < min(NEGLIGIBLE_LOAD * abs(moved_v), abs(charge_v))
    if math.isnan(moved_v) or not is_clear or abs(load_v + charge_v) < LEAST_EXPECTED_V:
        return
    vote = -AGREEMENT_WEIGHT if moved_v * (load_v + charge_v) > 0.0 else 1.0
    pack.sign_score = min(max(pack.sign_score + vote, 0.0), 2 * REVERSED_VOTES)
    if pack.sign_score >= REVERSED_VOTES:
        pack.reversed = 1.0
    elif pack.sign_score == 0.0:
        pack.reversed, pack.sign_right_s = 0.0, window.time_s


@lean_kernel
def check_stuck(settings: Record, curve: Floats, pack: Record, window: Window) -> None:
    """While the current stays the same, the voltage may move only as far as that current takes it."""
    terminal_v = window.level_v + window.overpotential_v
    if window.uncounted_s or not window.time_s - pack.current_changed_s > SETTLING_S:
        pack.steady_high_v = pack.steady_low_v = math.nan
        return
    kept = math.exp(-window.days * DAY_S / (3600.0 * STUCK_HOURS))
    high_v, low_v = (
        terminal_v + kept * (pack.steady_high_v - terminal_v),
        terminal_v + kept * (pack.steady_low_v - terminal_v),
    )
    pack.steady_high_v = high_v if high_v > terminal_v else terminal_v
    pack.steady_low_v = low_v if low_v < terminal_v else terminal_v
    reach = CAPACITY_FACTOR * STUCK_HOURS * abs(pack.raw_a) / settings.capacity_ah
    reach = reach if pack.size_is_known or not pack.raw_a else math.inf
    rise = _soc_between(curve, pack, pack.steady_low_v, terminal_v)
    fall = _soc_between(curve, pack, terminal_v, pack.steady_high_v)
    if rise > STUCK_SOC + (reach if pack.raw_a > 0.0 else 0.0):
        pack.stuck_v = terminal_v - pack.steady_low_v
    elif fall > STUCK_SOC + (reach if pack.raw_a < 0.0 else 0.0):
        pack.stuck_v = terminal_v - pack.steady_high_v
    if pack.stuck_v:  # so its votes said nothing of the sign
        pack.sign_score = pack.reversed = 0.0


@lean
def _soc_between(curve: Floats, pack: Record, low_v: float, high_v: float) -> float:
    margin_v = RELAXATION_V + pack.step_v / 2
    if high_v - low_v < 2 * margin_v:
        return 0.0
    low_v, high_v = low_v - pack.overpotential_v + margin_v, high_v - pack.overpotential_v - margin_v
    return soc_at(curve, high_v) - soc_at(curve, low_v)


@lean
def follow_current(settings: Record, pack: Record, current_a: float, watched_s: float) -> None:
    """Take in a row, after its voltages."""
    before_a, moved_v = pack.stepped_a, pack.mean_v - pack.stepped_v
    if abs(current_a) > IDLE_C_RATE * settings.capacity_ah:  # a rest cannot show that they have stopped
        pack.dropouts *= 1.0 - min(watched_s / DROPOUTS_FADE_S, 1.0)
    pack.drops_out = pack.dropouts >= (1.0 if pack.drops_out else DROPOUTS)
    if not abs(current_a) <= settings.plausible_a:
        return
    pack.stepped_a, pack.stepped_v = current_a, pack.mean_v
    if current_a != before_a:
        pack.current_changed_s, pack.stuck_v = pack.time_s, 0.0
    if not current_a:
        pack.zero_rows += 1.0
        pack.before_zero_a = before_a if before_a else pack.before_zero_a
        return
    zero_rows, pack.zero_rows = pack.zero_rows, 0.0
    _find_dead_band(pack, before_a, current_a)
    step_a = current_a - before_a
    if not (abs(step_a) > STEP_C_RATE * settings.capacity_ah and math.isfinite(moved_v)):
        return
    if 0.0 < zero_rows <= DROPOUT_ROWS:
        is_at_edge = abs(current_a) < min(2 * pack.least_a, DEAD_BAND_C_RATES[1] * settings.capacity_ah)
        if pack.before_zero_a * current_a > 0.0 and not is_at_edge:
            _judge_pause(pack, step_a, moved_v)
        return
    kept = 1.0 - 1.0 / STEPS_REMEMBERED
    pack.steps, pack.steps_av = kept * pack.steps + 1.0, kept * pack.steps_av + step_a * moved_v
    pack.steps_a2, pack.steps_v2 = kept * pack.steps_a2 + step_a**2, kept * pack.steps_v2 + moved_v**2


@lean
def _judge_pause(pack: Record, step_a: float, moved_v: float) -> None:
    """When a real pause ends, the voltage jumps as it does at any other step of the current."""
    if pack.steps < FEWEST_STEPS or pack.steps_av <= LEAST_CORRELATION * math.sqrt(
        pack.steps_a2 * pack.steps_v2
    ):
        return
    expected_v = pack.steps_av / pack.steps_a2 * step_a
    if abs(expected_v) > DROPOUT_V + pack.step_v / 2:
        if pack.dropouts < 1.0:
            pack.dropouts_s = pack.time_s
        vote = 1.0 if moved_v / expected_v < DROPOUT_RESPONSE else -1.0
        pack.dropouts = min(max(pack.dropouts + vote, 0.0), 2 * DROPOUTS)


@lean
def _find_dead_band(pack: Record, before_a: float, current_a: float) -> None:
    if abs(current_a) < pack.least_a / EDGE:
        pack.edge_crossings = 0.0
    pack.least_a = min(pack.least_a, abs(current_a))
    pack.edge_crossings += before_a == 0.0 and abs(current_a) < EDGE * pack.least_a
    if before_a and abs(current_a - before_a) > 0.0:
        pack.step_a = min(pack.step_a, abs(current_a - before_a))


@lean
def has_dead_band(settings: Record, pack: Record) -> bool:
    """One that is wide enough to matter, and is not just the step in which the sensor reads."""
    c_rate = pack.least_a / settings.nameplate_ah
    is_wide: bool = DEAD_BAND_C_RATES[0] < c_rate < DEAD_BAND_C_RATES[1] and pack.least_a > 3 * pack.step_a
    return is_wide and pack.edge_crossings >= EDGE_CROSSINGS
