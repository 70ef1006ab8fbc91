"""Results as InfluxDB line protocol. A figure that is not finite is left out.

A report's cells are formatted by filling one template, many times as fast as by the client's `Point`.
"""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import fields
from functools import lru_cache
from itertools import compress
from typing import get_args

import numpy as np

from cell_agent.samples import Floats
from gateway.config.section import PACK_ID_PATTERN
from gateway.wire.days import Day
from gateway.wire.events import LEVELS, Event, Notice
from gateway.wire.outlook import outlook
from gateway.wire.results import Result, verdict_json
from gateway.wire.template import SLOT, Template
from pack_manager.report import Alert, CellFigures, PackFigures, PackReport, VerdictName

SCHEMA_VERSION = 1
RETIRED = -1
"""The `severity` and `verdict_level` of a retired pack's last point."""
VERDICT_LEVELS = {name: level for level, name in enumerate(reversed(get_args(VerdictName)))}
"""From 0 for healthy to 4 for a fault, since queries can sort and count only by numbers."""
CELL_FIELDS = [figure.name for figure in fields(CellFigures)]
PACK_FIELDS = {figure.name: "%di" if figure.type is int else "%.6g" for figure in fields(PackFigures)}
PACK_ID = re.compile(PACK_ID_PATTERN)
ESCAPED = re.compile(r'[\\"\n\r]')
TEXT_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": " ", "\r": " "})


def lines_of(pack: str, result: Result) -> str:
    """Whole lines, each with its newline. Tags stand in the sorted order that InfluxDB asks for."""
    if not PACK_ID.fullmatch(pack):
        raise ValueError(f"{pack!r} is not a pack id")
    if isinstance(result, Alert):
        return _alert_line(pack, result)
    if isinstance(result, Notice):
        return _notice_line(pack, result)
    if isinstance(result, Event):
        return _event_lines(pack, result)
    if isinstance(result, Day):
        return _day_lines(pack, result)
    time_ns = _nanoseconds(result.time_s)
    cells = {name: getattr(result.cells, name) for name in CELL_FIELDS}
    return _cell_lines("cell", pack, cells, time_ns) + _pack_line(pack, result, time_ns)


def _cell_lines(measurement: str, pack: str, cells: Mapping[str, Floats], time_ns: int) -> str:
    table = np.array(list(cells.values())).T
    known = np.isfinite(table)
    template = _cells_template(measurement, tuple(cells), known.tobytes())
    return (
        template.fill(table[known]).replace(b"@", pack.encode()).replace(b"\n", b" %d\n" % time_ns).decode()
    )


@lru_cache(maxsize=32)
def _cells_template(measurement: str, names: tuple[str, ...], known: bytes) -> Template:
    """`known` has a byte for each figure of each cell. `@` stands for the pack."""
    rows = (_cell_fields(names, known[at : at + len(names)]) for at in range(0, len(known), len(names)))
    lines = (f"{measurement},cell={n:03d},pack=@ {row}\n" for n, row in enumerate(rows, start=1) if row)
    return Template("".join(lines))


@lru_cache(maxsize=256)
def _cell_fields(names: tuple[str, ...], known: bytes) -> str:
    return ",".join(f"{name}={SLOT}" for name in compress(names, known))


def _pack_line(pack: str, report: PackReport, time_ns: int) -> str:
    figures = [
        f"{name}={form % figure}"
        for name, form in PACK_FIELDS.items()
        if math.isfinite(figure := getattr(report.pack, name))
    ]
    # Written on every point, so that `last()` never finds the words of an alert that has cleared.
    cell, message = (worst.cell or 0, worst.message) if (worst := report.worst_alert) else (0, "")
    verdict = report.verdict
    suspects = json.dumps(verdict_json(verdict)["suspects"], ensure_ascii=False) if verdict.suspects else "[]"
    figures += [
        f"alert_cell={cell}i,alert_message={_text(message)}",
        f'verdict="{verdict.name}",verdict_level={VERDICT_LEVELS[verdict.name]}i',
        f"verdict_reason={_text(verdict.reason)},suspects={_text(suspects)},version={SCHEMA_VERSION}i",
    ]
    return f"pack,pack={pack} {','.join(figures)} {time_ns}\n"


def _alert_line(pack: str, alert: Alert) -> str:
    # Severity is a tag because a rise clears one episode and raises the next at the same instant.
    return f"alert,{_alert_figures(pack, alert)} {_nanoseconds(alert.changed_s)}\n"


def _alert_figures(pack: str, alert: Alert) -> str:
    return (
        f"cell={_cell_tag(alert.cell)},kind={alert.kind},pack={pack},severity={alert.severity} "
        f"open={alert.cleared_s is None:d}i,raised_s={float(alert.raised_s)},message={_text(alert.message)}"
    )


def _notice_line(pack: str, notice: Notice) -> str:
    if notice.change in ("reminder", "silent", "heard"):
        return ""
    alert, mark = notice.alert, notice.mark
    level = LEVELS[alert.severity] if alert.cleared_s is None else 0
    when = f",marked_s={float(mark.done_s)}" if mark else ""
    when += f",until_s={float(mark.until_s)}" if mark and mark.until_s is not None else ""
    return (
        f"open_alert,{_alert_figures(pack, alert)},level={level}i,notify_level={0 if mark else level}i,"
        f'scope="{"cell" if alert.cell else "pack"}",'
        f"mark={_text(mark.kind if mark else '')},note={_text(mark.note if mark else '')}{when} "
        f"{_nanoseconds(notice.time_s)}\n"
    )


def _event_lines(pack: str, event: Event) -> str:
    time_ns = _nanoseconds(event.time_s)
    until = "" if event.until_s is None else f",until_s={float(event.until_s)}"
    lines = (
        f"event,cell={_cell_tag(event.cell)},kind={event.kind},pack={pack} text={_text(event.text)},"
        f"note={_text(event.note)},done_s={float(event.done_s)}{until} {time_ns}\n"
    )
    if event.kind == "retired":  # or its last report would stand for it in every query for `last()`
        figures = f'severity={RETIRED}i,open_alerts=0i,alert_cell=0i,alert_message="",retired=1i'
        figures += f',verdict="",verdict_level={RETIRED}i,verdict_reason="",suspects="[]"'
        lines += f"pack,pack={pack} {figures} {time_ns}\n"
    return lines


def _day_lines(pack: str, day: Day) -> str:
    time_ns, figures = _nanoseconds(day.time_s), day.pack | {"series": day.series}
    known = [f"{name}={one:.{_digits(name)}g}" for name, one in figures.items() if math.isfinite(one)]
    line = f"daily,pack={pack} {','.join(known)},outlook={_text(' '.join(outlook(day)))} {time_ns}\n"
    return line + _cell_lines("daily_cell", pack, day.cells, time_ns)


def _digits(name: str) -> int:
    """A date in Unix seconds needs more than a figure does."""
    return 10 if name.endswith("_s") else 6


def _cell_tag(cell: int | None) -> str:
    return f"{cell:03d}" if cell else "all"


def _text(text: str) -> str:
    return f'"{text.translate(TEXT_ESCAPES) if ESCAPED.search(text) else text}"'


def _nanoseconds(time_s: float) -> int:
    """Rounded to microseconds, which is all that a float holds of a Unix time."""
    return round(time_s * 1e6) * 1000
