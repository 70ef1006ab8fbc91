"""The JSON API: what each request answers, given the archive."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, get_args

from bottle import HTTPError

from gateway.web.archive import Archive, Operator
from gateway.web.downloads import content
from gateway.web.history import (
    CELL_FIGURES,
    DAYS_SHOWN,
    LIFETIME_S,
    cell_columns,
    daily_json,
    leading_up_to,
    pack_columns,
)
from gateway.wire.events import LEVELS, episode_of
from gateway.wire.results import VERSION, event_json, figures_json, marked_json, report_json
from pack_manager.report import Alert, PackReport, VerdictName

Json = dict[str, Any]
Query = Mapping[str, str]

CONDITIONS = ("critical", "warning", "partial", "offline", "ok", "retired")
"""What a pack is listed under, the most pressing first."""
VERDICTS: tuple[str, ...] = get_args(VerdictName)
MOST_ITEMS = 1000
LISTED_ALERTS = LISTED_EVENTS = 500
MOST_OPEN_ALERTS = 100_000


class Api:
    def __init__(
        self,
        store: Archive,
        operator: Operator | None,
        problems: Callable[[], Sequence[str]],
        offline_after_s: float,
    ) -> None:
        self._store, self.operator = store, operator
        self._problems = problems
        self._offline_after_s = offline_after_s

    def packs(self, query: Query) -> Json:
        """A page of the pack list, by need."""
        limit, offset = _whole(query, "limit", 100, 1, MOST_ITEMS), _whole(query, "offset", 0, 0, 10**9)
        search, wanted = query.get("search", "").lower(), _choice(query, "condition", CONDITIONS)
        reports = self._store.latest()
        standings = {pack: self._standing(pack, report) for pack, report in reports.items()}
        conditions = {pack: standing["condition"] for pack, standing in standings.items()}
        verdicts = {pack: one.verdict.name for pack, one in reports.items() if conditions[pack] != "retired"}
        found = [pack for pack in reports if search in pack.lower() and wanted in (None, conditions[pack])]
        if verdict := _choice(query, "verdict", VERDICTS):
            found = [pack for pack in found if verdicts.get(pack) == verdict]

        def need(pack: str) -> tuple[int, int]:
            return CONDITIONS.index(conditions[pack]), VERDICTS.index(reports[pack].verdict.name)

        found.sort(key=lambda pack: (*need(pack), _natural_order(pack)))
        return {
            "version": VERSION,
            "problems": list(self._problems()),
            "counts": dict.fromkeys(CONDITIONS[:-1], 0) | Counter(conditions.values()),
            "verdicts": dict.fromkeys(VERDICTS, 0) | Counter(verdicts.values()),
            "matches": len(found),
            "packs": [
                report_json(pack, reports[pack], cells=False) | standings[pack]
                for pack in found[offset : offset + limit]
            ],
        }

    def pack(self, query: Query, pack: str) -> Json:
        report = self._latest(pack)
        more = {
            "alerts": self._marked(self._store.alerts(pack, False, LISTED_ALERTS)),
            "events": [event_json(pack, event) for event in self._store.events(pack)[-LISTED_EVENTS:]],
            "problems": list(self._problems()),
        }
        return report_json(pack, report) | self._standing(pack, report) | more

    def alerts(self, query: Query) -> Json:
        """Every open alert, the most severe first."""
        found = self._store.alerts(None, True, MOST_OPEN_ALERTS)
        found.sort(key=lambda one: (-LEVELS[one[1].severity], _natural_order(one[0]), one[1].cell or 0))
        return {"version": VERSION, "alerts": self._marked(found)}

    def daily(self, query: Query, pack: str) -> Json:
        now_s = self._latest(pack).time_s
        days = [day for day in self._store.days(pack) if abs(day.time_s - now_s) < LIFETIME_S]
        limit = _whole(query, "limit", DAYS_SHOWN, 1, MOST_ITEMS)
        return {"version": VERSION, "pack": pack} | daily_json(days, limit)

    def download(self, query: Query, pack: str, form: str) -> Iterable[bytes]:
        span_s = _whole(query, "span_s", 0, 0, 10**10) or math.inf
        return content(form, pack, self._latest(pack), span_s, self._store, self.operator)

    def history(self, query: Query, pack: str) -> Json:
        """The pack's figures over time, with one figure of every cell and every figure of one cell."""
        latest = self._latest(pack)
        span_s = _whole(query, "span_s", 0, 0, 10**10) or LIFETIME_S
        limit = _whole(query, "limit", 300, 1, MOST_ITEMS)
        figure = _choice(query, "figure", CELL_FIGURES)
        cell = _whole(query, "cell", 0, 1, len(latest.cells.soc))
        stored = self._store.history(pack, latest.time_s - span_s, latest.time_s, limit)
        reports = leading_up_to(latest, stored)[-limit:]
        answer: Json = {
            "version": VERSION,
            "pack": pack,
            "time": [report.time_s for report in reports],
            "state": {name: figures_json(column) for name, column in pack_columns(reports).items()},
        }
        if figure:
            answer["cells"] = {figure: [figures_json(column) for column in cell_columns(reports, figure)]}
        if cell:
            answer["cell"] = {
                name: figures_json(cell_columns(reports, name)[cell - 1]) for name in CELL_FIGURES
            }
        return answer

    def _marked(self, alerts: list[tuple[str, Alert]]) -> list[Json]:
        marks = {pack: self._store.marks(pack) for pack in dict(alerts)}
        return [marked_json(pack, alert, marks[pack].get(episode_of(alert))) for pack, alert in alerts]

    def _latest(self, pack: str) -> PackReport:
        report = self._store.last_report(pack)
        if report is None:
            raise HTTPError(404, f"No pack named {pack[:64]!r} has reported.")
        return report

    def _standing(self, pack: str, report: PackReport) -> Json:
        age_s = max(time.time() - self._store.stored_at(pack), 0.0)
        link = "partial" if report.pack.stale_cells else "online"
        link = "offline" if age_s > self._offline_after_s else link
        condition = {3: "critical", 2: "warning"}.get(
            report.pack.severity, "ok" if link == "online" else link
        )
        if self._store.is_retired(pack):
            link, condition = "offline", "retired"
        return {"age_s": round(age_s, 1), "link": link, "condition": condition}


def _natural_order(pack: str) -> str:
    """Puts bus-9 before bus-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), pack.lower())


def _whole(query: Query, name: str, default: int, low: int, high: int) -> int:
    text = query.get(name)
    if text is None:
        return default
    if not (re.fullmatch(r"[0-9]{1,12}", text) and low <= int(text) <= high):
        raise HTTPError(400, f"{name} must be a whole number from {low} to {high}, got {text[:40]!r}.")
    return int(text)


def _choice(query: Query, name: str, choices: Sequence[str]) -> str | None:
    text = query.get(name)
    if text is not None and text not in choices:
        raise HTTPError(400, f"{name} must be one of {', '.join(choices)}, got {text[:40]!r}.")
    return text
