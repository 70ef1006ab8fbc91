"""Words an open alert anew, with today's figure first."""

import math
from dataclasses import replace

from pack_manager.alerts.life_cycle import FINE, KINDS, SEVERITIES, WARNING
from pack_manager.alerts.messages import WORDING, Case
from pack_manager.report import Alert

FIGURES = {
    "imbalance": ("offset", "{:+.1f} ± {:.1f} SOC points against the median"),
    "low_capacity": ("loss", "{:.0f} ± {:.0f} % less capacity than the median"),
    "high_resistance": ("rise", "{:.0f} ± {:.0f} % more resistance than the median"),
}
"""For a cell's finding that is no longer firm, and not yet refuted."""


def restated(alert: Alert, case: Case) -> Alert:
    slot = case.memory.slots[KINDS.index(alert.kind), -1 if case.index is None else case.index]
    if slot.seen >= min(SEVERITIES.index(alert.severity) + 1, WARNING):
        return replace(alert, message=WORDING[alert.kind](case))
    today = "It does not show at present, and clears if that lasts." if slot.seen == FINE else ""
    if slot.seen == FINE and slot.patience_s:
        today = "It comes and goes, and does not show at present."
    if alert.kind in FIGURES and case.index is not None:
        figure, words = FIGURES[alert.kind]
        value, sigma = case.measure(figure)[case.index]
        if math.isfinite(sigma):
            today = f"Cell {alert.cell} now shows {words.format(100 * value, max(100 * sigma, 0.51))}."
    return replace(alert, message=f"{today} When raised: {alert.message}") if today else alert
