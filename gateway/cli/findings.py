"""An analysis's findings for the terminal: the verdict, a line on the pack, and a short table."""

import math

from rich.table import Table
from rich.text import Text

from gateway.cli.terminal import SEVERITY_STYLES, VERDICT_STYLES
from gateway.tools.analysis.analysis import Analysis
from gateway.tools.analysis.facts import moment
from gateway.web.report import urgency
from pack_manager.report import Alert, Verdict

LISTED_FINDINGS = 12


def verdict_lines(verdict: Verdict) -> list[Text]:
    """The verdict with its reason. Each suspect gets a line, so the reason need not list them."""
    name = Text.assemble(f"{'Verdict:':<12}", (verdict.name.replace("_", " "), VERDICT_STYLES[verdict.name]))
    suspects = [
        Text(f"{'Suspects:' * (not number):<12}{suspect.message}")
        for number, suspect in enumerate(verdict.suspects)
    ]
    return [name, *[Text(f"{'Why:':<12}{verdict.reason}")] * (verdict.name != "suspect"), *suspects]


def final_state(analysis: Analysis) -> str:
    pack = analysis.final.pack
    parts = [(pack.soc, f"SOC {100 * pack.soc:.1f} % (sigma {100 * pack.soc_sigma:.1f})")]
    if pack.series > 1:
        parts += [(pack.soc_spread, f"spread {100 * pack.soc_spread:.1f} points")]
    health = f" ({100 * pack.soh:.0f} % of nominal)" * math.isfinite(pack.soh)
    parts += [
        (pack.capacity_ah, f"capacity {pack.capacity_ah:.4g} Ah{health}"),
        (pack.usable_energy_wh, f"usable energy {pack.usable_energy_wh:,.0f} Wh"),
    ]
    return ", ".join(text for value, text in parts if math.isfinite(value)) or "unknown"


def findings(analysis: Analysis) -> Table | None:
    """A row for each kind of alert on each cell: open ones first, and the worst of them first."""
    by_cause: dict[tuple[str, int | None], list[Alert]] = {}
    for alert in analysis.alerts:
        by_cause.setdefault((alert.kind, alert.cell), []).append(alert)
    if not by_cause:
        return None
    rows = sorted(by_cause.values(), key=lambda episodes: urgency(min(episodes, key=urgency)))
    table = Table("Cell", "Finding", "First raised", "Evidence and next step", box=None, pad_edge=False)
    for episodes in rows[:LISTED_FINDINGS]:
        alert = min(episodes, key=urgency)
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
