"""An analysis's findings in words and as a short table."""

import math
from datetime import UTC, datetime

from rich.table import Table
from rich.text import Text

from gateway.analysis.analysis import Analysis
from gateway.cli.terminal import SEVERITY_STYLES
from pack_manager.report import Alert

LISTED_FINDINGS = 12
SPANS = ((172800, 86400, "days"), (7200, 3600, "h"), (120, 60, "min"))
"""From so many seconds on, a span is told in this unit."""


def span(seconds: float) -> str:
    unit_s, unit = next(((size, name) for start, size, name in SPANS if seconds >= start), (1, "s"))
    return f"{seconds / unit_s:.3g} {unit}" if seconds < 999 * unit_s else f"{seconds / unit_s:.0f} {unit}"


def moment(analysis: Analysis, time_s: float) -> str:
    if analysis.log.dated and time_s >= 0:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M} UTC"
    return f"after {span(time_s - analysis.start_s)}"


def facts(analysis: Analysis) -> dict[str, str]:
    """What was read, and what was assumed."""
    log, parallel = analysis.log, analysis.settings.cells_in_parallel
    start = f" from {moment(analysis, analysis.start_s)}" if log.dated else ""
    return {
        "Log": f"{analysis.samples:,} samples over {span(analysis.final.time_s - analysis.start_s)}{start}",
        "Pack": f"{log.cells}s{parallel}p of {analysis.model.name}, {analysis.model.capacity_ah:.4g} Ah",
        "Estimator": analysis.estimator,
    }


def final_state(analysis: Analysis) -> str:
    pack = analysis.final.pack
    parts = [(pack.soc, f"SOC {100 * pack.soc:.1f} % (sigma {100 * pack.soc_sigma:.1f})")]
    if pack.series > 1:
        parts += [(pack.soc_spread, f"spread {100 * pack.soc_spread:.1f} points")]
    parts += [
        (pack.capacity_ah, f"capacity {pack.capacity_ah:.4g} Ah ({100 * pack.soh:.0f} % of nominal)"),
        (pack.usable_energy_wh, f"usable energy {pack.usable_energy_wh:,.0f} Wh"),
    ]
    return ", ".join(text for value, text in parts if math.isfinite(value)) or "unknown"


def findings(analysis: Analysis) -> Table | str:
    """A row for each kind of alert on each cell: open ones first, and the worst of them first."""
    by_cause: dict[tuple[str, int | None], list[Alert]] = {}
    for alert in analysis.alerts:
        by_cause.setdefault((alert.kind, alert.cell), []).append(alert)
    if not by_cause:
        return "No alert was raised."
    rows = sorted(by_cause.values(), key=lambda episodes: _urgency(min(episodes, key=_urgency)))
    table = Table("Cell", "Finding", "First raised", "Evidence and next step", box=None, pad_edge=False)
    for episodes in rows[:LISTED_FINDINGS]:
        alert = min(episodes, key=_urgency)
        times = f", {len(episodes)} times" if len(episodes) > 1 else ""
        state = f"{alert.severity}{times}{'' if alert.cleared_s is None else ', cleared'}"
        table.add_row(
            str(alert.cell or "pack"),
            Text(f"{alert.kind}\n{state}", SEVERITY_STYLES[alert.severity]),
            moment(analysis, episodes[0].raised_s),
            Text(alert.message),
        )
    if len(rows) > LISTED_FINDINGS:
        table.add_row("", f"and {len(rows) - LISTED_FINDINGS} more")
    return table


def _urgency(alert: Alert) -> tuple[bool, int, float]:
    return alert.cleared_s is not None, list(SEVERITY_STYLES).index(alert.severity), -alert.raised_s
