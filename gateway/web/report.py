"""Writes report.html: the verdict on a log, the evidence, and the quality of the data."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cell_agent.samples import Floats
from gateway.web.history import CELL_FIGURES, cell_columns, daily_json, pack_columns
from gateway.web.standalone import standalone
from gateway.wire.days import Day
from gateway.wire.events import LEVELS, Episode, Event, Mark, episode_of
from gateway.wire.results import event_json, figures_json, marked_json, report_json
from pack_manager.report import Alert, PackReport

UNKNOWN_CODE = 0xFFFF
LISTED_ALERTS = 500
"""Open alerts are all listed; of the cleared ones, the worst and newest fill up to this."""


def write_report(
    path: Path, title: str, reports: Sequence[PackReport], alerts: Iterable[Alert], **more: Any
) -> None:
    path.write_bytes(report_page(title, reports, alerts, **more))


def report_page(
    title: str,
    reports: Sequence[PackReport],
    alerts: Iterable[Alert],
    *,
    facts: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
    counts: Mapping[str, int] | None = None,
    start_s: float | None = None,
    marks: Mapping[Episode, Mark] | None = None,
    events: Sequence[Event] = (),
    days: Sequence[Day] = (),
    is_export: bool = False,
) -> bytes:
    """One self-contained file from some hundred reports in time order, the last at the log's end.

    `facts` say what was read and assumed, `warnings` what puts the verdict in doubt, and `notes` and
    `counts` how good the data was. Times show as UTC dates, or as time since `start_s` if that is given.
    An export is of a live pack's stored reports, and not of a log.
    """
    episodes = _episodes(alerts)
    still_open = [alert for alert in episodes if alert.cleared_s is None]
    listed = episodes[: max(LISTED_ALERTS, len(still_open))]
    data = {
        "title": title,
        "start_s": start_s,
        "report": report_json(title, reports[-1]),
        "alerts": [marked_json(title, alert, (marks or {}).get(episode_of(alert))) for alert in listed],
        "events": [event_json(title, event) for event in events],
        "daily": daily_json(days),
        "is_export": is_export,
        "unlisted_alerts": len(episodes) - len(listed),
        "time": [report.time_s for report in reports],
        "state": {name: figures_json(column) for name, column in pack_columns(reports).items()},
        "cells": {name: _packed(cell_columns(reports, name)) for name in CELL_FIGURES if name != "bleed_ah"},
        "facts": list((facts or {}).items()),
        "warnings": list(warnings),
        "notes": list(notes),
        "counts": list((counts or {}).items()),
    }
    verdict = reports[-1].verdict
    summary = [
        f"Verdict: {verdict.name.replace('_', ' ')}. {verdict.reason}",
        *(f"{alert.severity.title()}: {alert.message}" for alert in still_open),
        *(suspect.message for suspect in verdict.suspects),
        *warnings,
        *notes,
    ]
    return standalone(title, summary, "report.js", data)


def urgency(alert: Alert) -> tuple[bool, int, float]:
    """Sorts the open ones first, then by severity, then the newest."""
    return alert.cleared_s is not None, -LEVELS[alert.severity], -alert.raised_s


def _episodes(alerts: Iterable[Alert]) -> list[Alert]:
    """The last word on each episode."""
    latest = {episode_of(alert): alert for alert in alerts}
    return sorted(latest.values(), key=urgency)


def _packed(table: Floats) -> dict[str, Any]:
    """A table as 16-bit steps above its lowest value: finer than any chart, and far quicker than JSON."""
    known = np.isfinite(table)
    values = table[known]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    step = (high - low) / (UNKNOWN_CODE - 1) or 1.0
    codes = np.full(table.shape, UNKNOWN_CODE, dtype="<u2")
    codes[known] = np.rint((values - low) / step)
    return {"low": low, "step": step, "codes": base64.b64encode(codes.tobytes()).decode()}
