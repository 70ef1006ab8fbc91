"""Decides which of a pack's alerts call for attention: keeps the operator's marks, and words the notices."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import TypeAdapter

from cell_agent.samples import State
from gateway.pack.live import LivePack, Part
from gateway.wire.commands import Command, CommandError
from gateway.wire.events import LEVELS, Event, Mark, Notice, title_of
from gateway.wire.results import Result
from gateway.wire.times import duration_text
from pack_manager.report import Alert, PackReport

RESTATE_S = 600
WORSE_FACTOR = 1.5
WORSE_SIGMAS = 2.0
"""A finding that keeps its severity has got worse once it has grown by both."""
BACKLOG_S = 60.0
"""After connecting, a pack's silence may only be a backlog that is yet to come."""
HOUR_S = 3600
EVIDENCE = {
    "imbalance": ("soc_offset", "soc_offset_sigma"),
    "low_capacity": ("capacity_ah", "capacity_sigma_ah"),
    "high_resistance": ("resistance_ohm", "resistance_sigma_ohm"),
    "self_discharge": ("self_discharge_per_day", "self_discharge_sigma_per_day"),
}
EVENTS = {"ack": "acknowledged", "silence": "silenced", "resume": "resumed"}

Slot = tuple[str, int | None]


@dataclass(slots=True)
class _Hold:
    """An acknowledgement ends with its alert. A silence also covers the alert's return."""

    alert: Alert
    mark: Mark
    extent: float | None = None
    """Of the finding, at the first report after it was marked."""


@dataclass(slots=True)
class _Memory:
    holds: list[_Hold] = field(default_factory=list)
    restated_slot: float | None = None
    reminded_s: float | None = None
    rows: int = 0
    heard_s: float | None = None
    """When the pack was first seen to have had `rows`."""
    said_silent: bool = False


_MEMORY = TypeAdapter(_Memory)


class Attention(Part):
    """It acts on events and not on commands, so that a hub follows what was done at a gateway."""

    def __init__(self, pack: LivePack) -> None:
        self._pack, self._memory = pack, _Memory()
        self._open: dict[Slot, Alert] = {}
        self._holds: dict[Slot, _Hold] = {}

    def mark_of(self, alert: Alert) -> Mark | None:
        hold = self._holds.get(_slot(alert))
        return hold.mark if hold else None

    def obey(self, command: Command, time_s: float, now_s: float) -> list[Result]:
        if command.action not in EVENTS:
            return []
        alerts = self._picked(command)
        named = ", ".join(map(title_of, alerts)) if len(alerts) <= 3 else f"{len(alerts)} alerts"
        cell = alerts[0].cell if len({alert.cell for alert in alerts}) == 1 else None
        event = Event(
            "acknowledged", time_s, now_s, f"Acknowledged: {named}.", cell, command.note, None, alerts
        )
        if command.action == "resume":
            event = replace(event, kind="resumed", text=f"Notifying again: {named}.")
        elif command.for_s and command.action == "silence":
            text = f"Silenced for {duration_text(command.for_s)}: {named}."
            event = replace(event, kind="silenced", text=text, until_s=now_s + command.for_s)
        return [event]

    def observe(self, result: Result) -> list[Result]:
        if isinstance(result, PackReport):
            return self._review(result) if self._open else []
        if isinstance(result, Alert):
            return [self._raise(result) if result.cleared_s is None else self._clear(result)]
        return self._mark(result) if isinstance(result, Event) else []

    def tick(self, now_s: float, listening_s: float) -> list[Result]:
        return [*self._end_silences(now_s), *self._remind(now_s), *self._miss(now_s, listening_s)]

    def inherit(self, alerts: list[Alert]) -> None:
        self._open |= {_slot(alert): alert for alert in alerts}

    def restate(self, time_s: float) -> list[Result]:
        return [Notice("restated", time_s, alert, self.mark_of(alert)) for alert in self._open.values()]

    def state(self) -> State:
        text = _MEMORY.dump_json(replace(self._memory, holds=list(self._holds.values())))
        return {"attention": np.frombuffer(text, np.uint8)}

    def restore(self, state: State) -> None:
        if "attention" in state:
            self._memory = _MEMORY.validate_json(state["attention"].tobytes())
        self._open = {_slot(alert): alert for alert in self._pack.open_alerts()}
        self._holds = {_slot(hold.alert): hold for hold in self._memory.holds}

    def _picked(self, command: Command) -> tuple[Alert, ...]:
        """`resume` picks among the marked alerts, which include a silenced one that is gone for now."""
        is_resume = command.action == "resume"
        among = [hold.alert for hold in self._holds.values()] if is_resume else list(self._open.values())
        picked = tuple(
            alert
            for alert in among
            if command.cell in (None, alert.cell or 0)
            and command.kind in (None, alert.kind)
            and command.raised_s in (None, alert.raised_s)
        )
        if not picked:
            state = "acknowledged or silenced" if is_resume else "open"
            others = f"It has: {', '.join(map(title_of, among[:10]))}." if among else ""
            raise CommandError(
                f"{self._pack.name} has no {'such ' * bool(among)}{state} alert. {others}".strip()
            )
        return picked

    def _raise(self, alert: Alert) -> Notice:
        slot = _slot(alert)
        self._open[slot] = alert
        if (hold := self._holds.get(slot)) and hold.alert != alert:
            if hold.mark.kind == "silenced" and LEVELS[alert.severity] <= LEVELS[hold.alert.severity]:
                hold.alert = replace(alert, severity=hold.alert.severity)
            else:
                del self._holds[slot]
        return Notice("raised", alert.raised_s, alert, self.mark_of(alert))

    def _clear(self, alert: Alert) -> Notice:
        slot, mark = _slot(alert), self.mark_of(alert)
        self._open.pop(slot, None)
        if mark and mark.kind != "silenced":
            del self._holds[slot]
        return Notice("cleared", alert.changed_s, alert, mark)

    def _mark(self, event: Event) -> list[Result]:
        if event.kind == "renamed":
            return []
        if event.kind == "resumed":
            for alert in event.alerts:
                self._holds.pop(_slot(alert), None)
        else:
            if event.kind == "replaced":  # a new cell is not to inherit a silence
                self._holds = {s: hold for s, hold in self._holds.items() if event.cell not in (None, s[1])}
            mark = Mark(
                "repaired" if event.kind == "replaced" else event.kind,
                event.done_s,
                event.note,
                event.until_s,
            )
            concerned = (self._open.get(_slot(alert)) for alert in event.alerts)
            self._holds |= {_slot(alert): _Hold(alert, mark) for alert in concerned if alert}
        if event.kind in ("replaced", "retired"):
            self._memory.said_silent |= event.kind == "retired"
            return []  # their alerts clear next
        alerts = filter(None, (self._open.get(_slot(alert)) for alert in event.alerts))
        return [Notice("marked", event.time_s, alert, self.mark_of(alert)) for alert in alerts]

    def _review(self, report: PackReport) -> list[Result]:
        notices: list[Result] = []
        for slot, hold in list(self._holds.items()):
            if (alert := self._open.get(slot)) and (found := _extent(alert, report)):
                extent, sigma = found
                if hold.extent is None:
                    hold.extent = extent
                elif extent > max(WORSE_FACTOR * hold.extent, hold.extent + WORSE_SIGMAS * sigma):
                    del self._holds[slot]
                    notices.append(Notice("worse", report.time_s, alert))
        if (slot_now := report.time_s // RESTATE_S) != self._memory.restated_slot:
            self._memory.restated_slot = slot_now
            notices += self.restate(report.time_s)
        return notices

    def _end_silences(self, now_s: float) -> list[Result]:
        notices: list[Result] = []
        for slot, hold in list(self._holds.items()):
            if (until_s := hold.mark.until_s) is not None and until_s <= now_s:
                del self._holds[slot]
                if alert := self._open.get(slot):
                    notices.append(Notice("unsilenced", self._pack.next_time_s(now_s), alert, None, until_s))
                    self._memory.reminded_s = now_s
        return notices

    def _remind(self, now_s: float) -> list[Result]:
        memory, every_s = self._memory, HOUR_S * self._pack.config.notify_repeat_h
        waiting = [alert for slot, alert in self._open.items() if slot not in self._holds]
        since_s = memory.reminded_s
        if not (waiting and every_s):
            memory.reminded_s = None
        elif since_s is None or since_s > now_s:
            memory.reminded_s = now_s
        elif now_s - since_s >= every_s:
            memory.reminded_s = now_s
            return [Notice("reminder", alert.raised_s, alert, None, since_s + every_s) for alert in waiting]
        return []

    def _miss(self, now_s: float, listening_s: float) -> list[Result]:
        memory, rows = self._memory, self._pack.guard.kept_rows
        limit_s = HOUR_S * (self._pack.settings.notify_silent_h or math.inf)
        since_s = now_s if memory.heard_s is None else memory.heard_s
        silence = duration_text(now_s - since_s) if memory.said_silent or now_s - since_s >= limit_s else ""
        if rows != memory.rows:
            was_missed = memory.said_silent and limit_s < math.inf
            memory.rows, memory.heard_s, memory.said_silent = rows, now_s, False
            if was_missed:
                alert = Alert(
                    "stale_data", None, "warning", since_s, now_s, f"Data comes again, after {silence}."
                )
                return [Notice("heard", self._pack.guard.time_s or now_s, alert, None, since_s)]
        elif silence and not memory.said_silent and listening_s >= min(BACKLOG_S, limit_s):
            memory.said_silent = True
            words = (
                f"No data has come for {silence}, so nobody is watching this pack. Check its BMS and link."
            )
            alert = Alert("stale_data", None, "warning", since_s, None, words)
            return [Notice("silent", self._pack.guard.time_s or now_s, alert, None, since_s)]
        return []


def _slot(alert: Alert) -> Slot:
    return alert.kind, alert.cell


def _extent(alert: Alert, report: PackReport) -> tuple[float, float] | None:
    """How far the alert's cell, or else the furthest cell, lies from the median, and the sigma of that."""
    if alert.kind not in EVIDENCE or (alert.cell or 0) > len(report.cells.soc):
        return None
    values, sigmas = (getattr(report.cells, name) for name in EVIDENCE[alert.kind])
    known = np.isfinite(values) & np.isfinite(sigmas)
    if not (known[alert.cell - 1] if alert.cell else known.any()):
        return None
    distances = np.where(known, np.abs(values - np.median(values[known])), -np.inf)
    at = alert.cell - 1 if alert.cell else int(distances.argmax())
    # A cell's sigma may hold the median's own, which is the same for all cells and so no part of a distance.
    shared = report.pack.capacity_sigma_ah if alert.kind == "low_capacity" else 0.0
    own = math.sqrt(max(sigmas[at] ** 2 - np.nan_to_num(shared) ** 2, 0.0))
    return float(distances[at]), own
