"""A pack's records as files: tables in CSV, the report, and the learned cell."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gateway.web.archive import Archive, Operator
from gateway.web.history import PACK_FIGURES, leading_up_to
from gateway.web.report import report_page
from gateway.wire.commands import CommandError, Request
from gateway.wire.days import CELL_HEALTH
from gateway.wire.events import episode_of
from gateway.wire.times import moment_of
from pack_manager.report import PackReport

CELL_COLUMNS = ("soc", "soc_sigma", "voltage_v", "temperature_c", "capacity_ah", "resistance_ohm")
REPORTS_SHOWN = 600
MOST_ALERTS = 100_000
ROWS_PER_PIECE = 50
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Rows = Iterator[Sequence[object]]


class Download(NamedTuple):
    file_name: str
    media_type: str


DOWNLOADS = {
    "csv": Download("history.csv", "text/csv"),
    "daily": Download("daily.csv", "text/csv"),
    "alerts": Download("alerts.csv", "text/csv"),
    "report": Download("report.html", "text/html"),
    "cell": Download("cell.json", "application/json"),
}


def content(
    form: str, pack: str, latest: PackReport, span_s: float, archive: Archive, operator: Operator | None
) -> Iterable[bytes]:
    """The file that `DOWNLOADS` lists as `form`, in pieces, back to `span_s` before the latest report."""
    since_s = latest.time_s - span_s
    if form == "cell":
        answer = operator.submit(pack, Request(action="cell_file")) if operator else None
        if not (answer and answer.ok):
            raise CommandError(answer.message if answer else "This process has no cell models.")
        return [answer.message.encode()]
    if form == "report":
        return [_report(pack, latest, since_s, archive)]
    if form == "csv":
        return _csv(_history_rows(archive.every_report(pack, since_s), len(latest.cells.soc)))
    return _csv((_daily_rows if form == "daily" else _alert_rows)(pack, since_s, archive))


def _report(pack: str, latest: PackReport, since_s: float, archive: Archive) -> bytes:
    stored = archive.history(pack, since_s, latest.time_s, REPORTS_SHOWN)
    reports = leading_up_to(latest, stored)
    alerts = [alert for _, alert in archive.alerts(pack, False, MOST_ALERTS)]
    return report_page(
        pack,
        reports,
        [alert for alert in alerts if alert.cleared_s is None or alert.cleared_s >= since_s],
        marks=archive.marks(pack),
        events=archive.events(pack),
        days=archive.days(pack),
        is_export=True,
    )


def _history_rows(reports: Iterable[PackReport], series: int) -> Rows:
    """A report from before the number of cells changed has only the pack's figures."""
    yield [
        "time",
        *PACK_FIGURES,
        *(f"cell_{n}_{name}" for name in CELL_COLUMNS for n in range(1, series + 1)),
    ]
    unknown = [math.nan] * (series * len(CELL_COLUMNS))
    for report in reports:
        cells = np.concatenate([getattr(report.cells, name) for name in CELL_COLUMNS]).tolist()
        own = (getattr(report.pack, name) for name in PACK_FIGURES)
        yield [_date(report.time_s), *own, *(cells if len(cells) == len(unknown) else unknown)]


def _daily_rows(pack: str, since_s: float, archive: Archive) -> Rows:
    yield ["date", "cell", *CELL_HEALTH, "median_capacity_ah", "median_capacity_sigma_ah", "soh"]
    for day in archive.days(pack):
        if day.time_s >= since_s:
            median = [day.pack["capacity_ah"], day.pack["capacity_sigma_ah"], day.pack["soh"]]
            for at, figures in enumerate(
                zip(*(day.cells[name].tolist() for name in CELL_HEALTH), strict=True)
            ):
                yield [moment_of(day.time_s).date().isoformat(), at + 1, *figures, *median]


def _alert_rows(pack: str, since_s: float, archive: Archive) -> Rows:
    yield [
        "raised",
        "cleared",
        "cell",
        "kind",
        "severity",
        "message",
        "mark",
        "marked",
        "silenced_until",
        "note",
    ]
    marks = archive.marks(pack)
    for _, alert in sorted(archive.alerts(pack, False, MOST_ALERTS), key=lambda found: found[1].raised_s):
        if alert.cleared_s is None or alert.cleared_s >= since_s:
            mark = marks.get(episode_of(alert))
            words = [mark.kind, _date(mark.done_s), _date(mark.until_s), mark.note] if mark else [None] * 4
            times = _date(alert.raised_s), _date(alert.cleared_s)
            yield [*times, alert.cell, alert.kind, alert.severity, alert.message, *words]


def _date(time_s: float | None) -> str | None:
    return (
        None
        if time_s is None
        else moment_of(time_s).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    )


def _csv(rows: Rows) -> Iterator[bytes]:
    text = io.StringIO()
    writer = csv.writer(text)
    for count, row in enumerate(rows, start=1):
        writer.writerow(map(_field, row))
        if count % ROWS_PER_PIECE == 0:
            yield text.getvalue().encode()
            text.seek(0)
            text.truncate()
    yield text.getvalue().encode()


def _field(value: object) -> object:
    """A spreadsheet would run text that starts as a formula does."""
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value
