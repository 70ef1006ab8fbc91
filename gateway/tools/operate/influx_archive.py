"""Reads a fleet's results back from InfluxDB, in InfluxQL. Pack ids are safe in a query as they stand."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gateway.config.influx import InfluxSettings
from gateway.errors import ConfigError
from gateway.sinks.influx_http import InfluxConnection
from gateway.wire.days import CELL_HEALTH, PACK_HEALTH, Day
from gateway.wire.events import Episode, Event, Mark, episode_of
from gateway.wire.line_protocol import CELL_FIELDS, RETIRED
from gateway.wire.results import report_from
from pack_manager.fade import Fade
from pack_manager.report import Alert, PackReport

Point = dict[str, Any]
REPORTS_PER_READ = 200


class InfluxArchive:
    """It serves one command, so each pack's last point is read once."""

    def __init__(self, settings: InfluxSettings) -> None:
        if not settings.influx_url:
            raise ConfigError("A fleet's results are in InfluxDB, so this needs the workers' --influx-url.")
        self._connection = InfluxConnection(settings)

    def close(self) -> None:
        self._connection.close()

    def latest(self) -> dict[str, PackReport]:
        return {pack: _report(point, []) for pack, point in self._last_points.items()}

    def last_report(self, pack: str) -> PackReport | None:
        found = self._reports(
            pack, self._select("pack", pack, 'AND "version" > 0 ORDER BY time DESC LIMIT 1')
        )
        return found[0] if found else None

    def stored_at(self, pack: str) -> float:
        return float(self._last_points[pack]["time"] / 1e9)

    def is_retired(self, pack: str) -> bool:
        return bool(self._last_points[pack]["severity"] == RETIRED)

    def history(self, pack: str, since_s: float, until_s: float, limit: int) -> list[PackReport]:
        first = self._select("pack", pack, f"{_from(since_s)} LIMIT 1")
        step_s = max((until_s - first[0]["time"] / 1e9) / limit, 1) if first else 1
        span = f"time >= {first[0]['time'] if first else 0} AND time <= {round(until_s * 1e6) * 1000}"
        by = f"GROUP BY time({math.ceil(step_s)}s)"
        where = f"WHERE \"pack\" = '{pack}' AND {span} {by}"
        cells = _by_time(self._connection.query(f'SELECT last(*) FROM "cell" {where}, "cell" fill(none)'))
        points = self._connection.query(f'SELECT last(*) FROM "pack" {where} fill(none)') if first else []
        return [_report(_plain(point), list(map(_plain, cells[point["time"]]))) for point in points]

    def every_report(self, pack: str, since_s: float) -> Iterator[PackReport]:
        start = _from(since_s)
        while points := self._select("pack", pack, f'AND "version" > 0 {start} LIMIT {REPORTS_PER_READ}'):
            yield from self._reports(pack, points)
            start = f"AND time > {points[-1]['time']}"

    def alerts(self, pack: str | None, open_only: bool, limit: int) -> list[tuple[str, Alert]]:
        points = self._select("alert", pack, "") if pack else self._connection.query(_LAST_OF_EACH_ALERT)
        episodes = {
            (point["pack"], *episode_of(_alert(point))): (point["pack"], _alert(point)) for point in points
        }
        found = [
            (name, alert) for name, alert in episodes.values() if alert.cleared_s is None or not open_only
        ]
        return sorted(found, key=lambda one: (one[1].cleared_s is not None, -one[1].raised_s))[:limit]

    def marks(self, pack: str) -> dict[Episode, Mark]:
        """Of the last alert of each kind, cell and severity."""
        marks = {}
        for point in self._select("open_alert", pack, "GROUP BY * ORDER BY time DESC LIMIT 1"):
            if point["mark"]:
                mark = Mark(point["mark"], point["marked_s"], point["note"] or "", point.get("until_s"))
                marks[episode_of(_alert(point))] = (
                    mark if mark.kind == "silenced" else replace(mark, until_s=None)
                )
        return marks

    def events(self, pack: str) -> list[Event]:
        return [
            Event(
                p["kind"],
                p["time"] / 1e9,
                p["done_s"],
                p["text"],
                _cell(p),
                p["note"] or "",
                p.get("until_s"),
            )
            for p in self._select("event", pack, "")
        ]

    def days(self, pack: str) -> list[Day]:
        cells, days = _by_time(self._select("daily_cell", pack, "")), []
        for point in self._select("daily", pack, ""):
            columns = _columns(cells[point["time"]], CELL_HEALTH, int(point["series"]))
            own = {name: _number(point.get(name)) for name in (*PACK_HEALTH, *Fade._fields)}
            days.append(
                Day(point["time"] / 1e9, own, {name: np.array(column) for name, column in columns.items()})
            )
        return days

    @cached_property
    def _last_points(self) -> dict[str, Point]:
        points = self._connection.query('SELECT * FROM "pack" GROUP BY "pack" ORDER BY time DESC LIMIT 1')
        return {point["pack"]: point for point in points}

    def _select(self, measurement: str, pack: str, more: str) -> list[Point]:
        return self._connection.query(f'SELECT * FROM "{measurement}" WHERE "pack" = \'{pack}\' {more}')

    def _reports(self, pack: str, points: list[Point]) -> list[PackReport]:
        if not points:
            return []
        span = f"AND time >= {points[0]['time']} AND time <= {points[-1]['time']}"
        cells = _by_time(self._select("cell", pack, span))
        return [_report(point, cells[point["time"]]) for point in points]


_LAST_OF_EACH_ALERT = 'SELECT * FROM "alert" GROUP BY * ORDER BY time DESC LIMIT 1'


def _from(since_s: float) -> str:
    return f"AND time >= {round(since_s * 1e9)}" if since_s > 0 else ""


def _plain(point: Point) -> Point:
    return {name.removeprefix("last_"): value for name, value in point.items()}


def _by_time(points: list[Point]) -> dict[int, list[Point]]:
    grouped = defaultdict(list)
    for point in points:
        grouped[point["time"]].append(point)
    return grouped


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _columns(points: list[Point], names: tuple[str, ...] | list[str], series: int) -> dict[str, list[float]]:
    by_cell = {int(point["cell"]): point for point in points}
    return {name: [_number(by_cell.get(n, {}).get(name)) for n in range(1, series + 1)] for name in names}


def _report(point: Point, cells: list[Point]) -> PackReport:
    columns = _columns(cells, CELL_FIELDS, point.get("series") or 0 if cells else 0)
    verdict = {"verdict": point.get("verdict"), "verdict_reason": point.get("verdict_reason") or ""}
    verdict["suspects"] = json.loads(point.get("suspects") or "[]")  # earlier releases wrote none
    return report_from({"time": point["time"] / 1e9, "state": point, "cells": columns} | verdict)


def _cell(point: Point) -> int | None:
    return None if point["cell"] == "all" else int(point["cell"])


def _alert(point: Point) -> Alert:
    cleared_s = None if point["open"] else point["time"] / 1e9
    return Alert(
        point["kind"], _cell(point), point["severity"], point["raised_s"], cleared_s, point["message"]
    )
