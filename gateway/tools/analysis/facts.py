"""What an analysis read and assumed, in words."""

from gateway.pack.cells import group_model, is_sized
from gateway.tools.analysis.analysis import Analysis
from gateway.wire.times import time_text

SPANS = ((172800, 86400, "days"), (7200, 3600, "h"), (120, 60, "min"))
"""From so many seconds on, a span is told in this unit."""


def span(seconds: float) -> str:
    unit_s, unit = next(((size, name) for start, size, name in SPANS if seconds >= start), (1, "s"))
    return f"{seconds / unit_s:.3g} {unit}" if seconds < 999 * unit_s else f"{seconds / unit_s:.0f} {unit}"


def moment(analysis: Analysis, time_s: float) -> str:
    if analysis.log.dated and time_s >= 0:
        return time_text(time_s)
    return f"after {span(time_s - analysis.start_s)}"


def facts(analysis: Analysis) -> dict[str, str]:
    """What was read, and what was assumed."""
    log, parallel = analysis.log, analysis.settings.cells_in_parallel
    start = f" from {moment(analysis, analysis.start_s)}" if log.dated else ""
    settings, account = analysis.settings, analysis.final.model
    size = f", {group_model(settings).capacity_ah:.4g} Ah" if is_sized(settings) else ", size not given"
    return {
        "Log": f"{analysis.samples:,} samples over {span(analysis.final.time_s - analysis.start_s)}{start}",
        "Pack": f"{log.cells}s{parallel}p of {analysis.model.name}{size}",
        "Cell model": account.basis if account else "",
        "Estimator": analysis.estimator,
    }
