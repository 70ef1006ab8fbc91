"""The flaws that spoil all of a pack's data. While one lasts, nothing is learned and no cell is judged."""

from collections.abc import Callable

from cell_agent.compiled import lean
from pack_manager.alerts.link import FEWEST_FLICKERS
from pack_manager.memory import Record

NO_FLAW, FROZEN_LINK, TWO_PACKS, STUCK_CURRENT, REVERSED_CURRENT, CURRENT_DROPOUTS = range(6)


@lean
def name_flaw(pack: Record) -> None:
    """Set `flaw` to the one that explains most, and `spoilt_s` to when it began."""
    flaw, since_s = NO_FLAW, pack.spoilt_s
    if pack.is_frozen:
        flaw, since_s = FROZEN_LINK, pack.renewed_s
    elif pack.is_mixed:
        flaw, since_s = TWO_PACKS, pack.unmixed_s
    elif pack.stuck_v:
        flaw, since_s = STUCK_CURRENT, pack.current_changed_s
    elif pack.reversed:
        flaw, since_s = REVERSED_CURRENT, pack.sign_right_s
    elif pack.drops_out:
        flaw, since_s = CURRENT_DROPOUTS, pack.dropouts_s
    pack.flaw, pack.spoilt_s = flaw, min(pack.spoilt_s, since_s)


def _frozen(pack: Record) -> str:
    though = f"{abs(pack.stepped_a):g} A would have moved the voltages"
    if pack.flickers > FEWEST_FLICKERS:
        though = "the voltages flickered before"
    return (
        f"Every reading has been exactly the same for {_span(pack.repeated_s)}, though {though}, "
        "so old values are being repeated. Restart the BMS's link or its bridge."
    )


def _two_packs(pack: Record) -> str:
    return (
        "The samples keep jumping between two sets of readings, so two packs seem to share this id. "
        "Give each BMS a pack id, or a log, of its own."
    )


def _stuck(pack: Record) -> str:
    span, way = _span(pack.time_s - pack.current_changed_s), "rose" if pack.stuck_v > 0 else "fell"
    cure = "its sign" if pack.stepped_a else "whether it reads small currents as 0"
    return (
        f"The current has read {pack.stepped_a + 0.0:g} A for {span} while the cells {way} by "
        f"{1000 * abs(pack.stuck_v):.0f} mV, so it is stuck or wrong. Check its sensor, its link and {cure}."
    )


def _reversed(pack: Record) -> str:
    return (
        "The voltage falls when the current says that the cells are charging, so the current's sign looks "
        "reversed. Change --current-positive; in a sample message, send current_a as positive when charging."
    )


def _dropouts(pack: Record) -> str:
    return (
        "The current drops to exactly 0 now and then while the voltages show that the load goes on, so "
        "charge is miscounted. Check the current sensor's link, and have a missed reading sent as empty."
    )


def _span(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


FLAWS: dict[int, Callable[[Record], str]] = {
    FROZEN_LINK: _frozen,
    TWO_PACKS: _two_packs,
    STUCK_CURRENT: _stuck,
    REVERSED_CURRENT: _reversed,
    CURRENT_DROPOUTS: _dropouts,
}
