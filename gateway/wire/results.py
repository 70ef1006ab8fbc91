"""Reports and alerts as JSON: the one form that MQTT and the page's API share. Unknown figures are null."""

import heapq
import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, fields, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from cell_agent.samples import Floats
from gateway.config.section import PackId
from gateway.errors import InputError
from gateway.wire.days import Day
from gateway.wire.decimals import DIGITS
from gateway.wire.events import LATEST_TIME_S, Event, Mark, Notice
from gateway.wire.template import SLOT, Template
from pack_manager.report import Alert, CellFigures, ModelAccount, PackFigures, PackReport, Verdict

VERSION = 1
_PACK_FIGURES = [figure.name for figure in fields(PackFigures)]
_CELL_FIGURES = [figure.name for figure in fields(CellFigures)]

Result = PackReport | Alert | Event | Notice | Day
PackResults = Sequence[tuple[str, Result]]
"""Each with its pack's id."""

_PACK_ID = TypeAdapter[str](PackId)
_ALERT = TypeAdapter(Alert)
_EVENT = TypeAdapter(Event)
_ACCOUNT = TypeAdapter(ModelAccount)
_VERDICT = TypeAdapter(Verdict)


def time_of(result: Result) -> float:
    return float(result.changed_s if isinstance(result, Alert) else result.time_s)


def cleared(alert: Alert, time_s: float) -> Alert:
    return replace(alert, cleared_s=max(time_s, alert.raised_s))


def in_time_order(reports: Iterable[PackReport], others: Iterable[Result]) -> Iterable[Result]:
    """Each list keeps its own order, since clocks get set back."""
    return heapq.merge(others, reports, key=time_of)


def report_json(pack: str, report: PackReport, cells: bool = True) -> dict[str, Any]:
    state = {name: figure_json(getattr(report.pack, name)) for name in _PACK_FIGURES}
    message = {
        "version": VERSION,
        "type": "report",
        "pack": pack,
        "time": report.time_s,
        **verdict_json(report.verdict),
        "state": state,
        "worst_alert": report.worst_alert and asdict(report.worst_alert),
        "model": report.model and account_json(report.model),
    }
    if cells:
        listed = figures_json(np.concatenate([getattr(report.cells, name) for name in _CELL_FIGURES]))
        count = len(report.cells.soc)
        message["cells"] = {name: listed[k * count : (k + 1) * count] for k, name in enumerate(_CELL_FIGURES)}
    return message


def verdict_json(verdict: Verdict) -> dict[str, Any]:
    suspects = [
        {"cell": one.cell, "message": one.message} | ({"last_cell": one.last_cell} if one.last_cell else {})
        for one in verdict.suspects
    ]
    return {"verdict": verdict.name, "verdict_reason": verdict.reason, "suspects": suspects}


def verdict_from(saved: dict[str, Any], worst_alert: Alert | None) -> Verdict:
    if not saved.get("verdict"):
        return Verdict.from_alert(worst_alert)
    return _VERDICT.validate_python(
        {"name": saved["verdict"], "reason": saved["verdict_reason"], "suspects": saved.get("suspects", ())}
    )


def with_cells(state: bytes, cells: CellFigures) -> bytes:
    """From an encoded `report_json` without cells, that with them."""
    figures = np.concatenate([getattr(cells, name) for name in _CELL_FIGURES])
    return state[:-1] + _cells_template(len(cells.soc)).fill(figures)


@lru_cache(maxsize=64)
def _cells_template(cells: int) -> Template:
    lists = ",".join(f'"{name}":[{",".join([SLOT] * cells)}]' for name in _CELL_FIGURES)
    return Template(f',"cells":{{{lists}}}}}')


@lru_cache(maxsize=1024)  # it changes only with a refit
def account_json(account: ModelAccount) -> dict[str, Any]:
    return asdict(account)


def account_from(saved: Any) -> ModelAccount | None:
    return _ACCOUNT.validate_python(saved) if saved else None


def alert_json(pack: str, alert: Alert) -> dict[str, Any]:
    return {"version": VERSION, "type": "alert", "pack": pack} | asdict(alert)


def marked_json(pack: str, alert: Alert, mark: Mark | None) -> dict[str, Any]:
    return alert_json(pack, alert) | {"mark": mark and asdict(mark)}


def event_json(pack: str, event: Event) -> dict[str, Any]:
    return {"version": VERSION, "type": "event", "pack": pack} | asdict(event)


def figures_json(figures: Floats) -> list[float | None]:
    """An array as a list, rounded to `DIGITS`."""
    with np.errstate(all="ignore"):
        decimals = DIGITS - 1 - np.floor(np.log10(np.abs(figures)))
        scale = 10.0 ** np.clip(decimals, 0, 15)
        rounded = np.round(figures * scale) / scale
    known = np.isfinite(rounded)
    listed = np.full(len(figures), None)
    listed[known] = rounded[known]
    return cast(list[float | None], listed.tolist())


def encode(message: dict[str, Any]) -> bytes:
    return to_json(message, inf_nan_mode="null", fallback=lambda number: number.item())


def decode(payload: bytes) -> tuple[str, PackReport | Alert | Event]:
    """Read a message from another packwatch. Unknown keys are ignored, and missing figures are unknown."""
    try:
        message = json.loads(payload)
        if message["version"] != VERSION:
            raise ValueError(f"it has version {message['version']!r:.20}, and this release reads {VERSION}")
        if message["type"] not in _READERS:
            raise ValueError(f"its type is {message['type']!r:.20}")
        result = _READERS[message["type"]](message)
        return _PACK_ID.validate_python(message["pack"]), result
    except KeyError as error:
        reason = f"it lacks {error}"
    except ValidationError as error:
        problem = error.errors()[0]
        reason = f"{'.'.join(map(str, problem['loc'])) or 'a value'}: {problem['msg']}"
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        reason = str(error)
    raise InputError(f"not a packwatch report or alert: {reason:.200}")


def report_from(message: dict[str, Any]) -> PackReport:
    state: dict[str, Any] = {}
    for figure in fields(PackFigures):
        value = message["state"].get(figure.name)
        state[figure.name] = (
            int(value or 0) if figure.type is int else float("nan" if value is None else value)
        )
    given = {name: np.array(values, dtype=float) for name, values in message.get("cells", {}).items()}
    count = len(given.get("soc", ()))
    cells = [given.get(figure.name, np.full(count, np.nan)) for figure in fields(CellFigures)]
    if any(figures.shape != (count,) for figures in cells):
        raise ValueError("its lists of cell figures differ in length")
    worst_alert = _alert(message["worst_alert"]) if message.get("worst_alert") else None
    return PackReport(
        _time_s(message["time"]),
        PackFigures(**state),
        CellFigures(*cells),
        worst_alert,
        account_from(message.get("model")),
        verdict_from(message, worst_alert),
    )


def _alert(message: dict[str, Any]) -> Alert:
    alert = _ALERT.validate_python(message)
    _time_s(alert.raised_s)
    _time_s(alert.changed_s)
    return alert


_READERS: dict[str, Callable[[dict[str, Any]], PackReport | Alert | Event]] = {
    "report": report_from,
    "alert": _alert,
    "event": _EVENT.validate_python,
}


def _time_s(value: float) -> float:
    if not abs(value) < LATEST_TIME_S:
        raise ValueError(f"{value!r:.30} is no time in Unix seconds")
    return float(value)


def figure_json(figure: float, digits: int = DIGITS) -> float | None:
    if isinstance(figure, int | np.integer):
        return int(figure)
    return float(f"{figure:.{digits}g}") if math.isfinite(figure) else None
