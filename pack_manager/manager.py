"""The pack manager: takes samples and the agents' estimates, gives SOC, alerts and reports."""

import json
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cell_agent.errors import NewerStateError, StateError
from cell_agent.estimates import Estimates
from cell_agent.model import CellModel
from cell_agent.samples import Floats, Samples, State
from pack_manager.figures import BLANK_CELL, BLANK_PACK, CELL_FIGURES, work_out
from pack_manager.life_cycle import KINDS, SEVERITIES
from pack_manager.memory import Memory, load, numbers, save
from pack_manager.messages import WORDING, Case
from pack_manager.readings import Block
from pack_manager.report import Alert, CellFigures, PackFigures, PackReport
from pack_manager.settings import set_up
from pack_manager.thresholds import Thresholds
from pack_manager.watch import watch

STATE_VERSION = 1
_NO_ROWS, _NO_CELLS = np.empty(0), np.empty((0, 0))
_FLOAT, _BYTE = np.dtype(float), np.dtype(np.uint8)
_COUNTS = [k for k, field in enumerate(fields(PackFigures)) if field.type is int]


@dataclass(frozen=True, slots=True)
class Step:
    """What a block of samples led to."""

    soc: Floats
    """(rows, cells) The agents' SOC, refined by the comparison of cells."""
    soc_sigma: Floats
    alerts: list[Alert]
    """Each raising and clearing, in order."""


class PackManager:
    """Watches one series string. `model` is that of one series position, with its parallel cells."""

    def __init__(
        self, model: CellModel, series: int, parallel: int = 1, thresholds: Thresholds | None = None
    ) -> None:
        self.series, self.parallel = series, parallel
        self._setup = set_up(model, thresholds or Thresholds())
        self._memory = Memory.blank(series, len(model.rc_pairs))
        self._open: dict[tuple[int, int], Alert] = {}
        """By slot."""
        self._orphans: list[Alert] = []
        """Alerts of an earlier topology, which the next sample clears."""

    def step(self, samples: Samples, estimates: Estimates) -> Step:
        shape = len(samples), self.series
        block = _block(samples, estimates, shape)
        step, row = Step(np.empty(shape), np.empty(shape), []), 0
        if self._orphans and shape[0]:
            step.alerts.extend(replace(alert, cleared_s=float(samples.time_s[0])) for alert in self._orphans)
            self._orphans = []
        while row < shape[0]:
            row, changed = watch(*self._setup.arrays, *self._memory, block, row, step.soc, step.soc_sigma)
            if changed:
                step.alerts.extend(self._announce())
        return step

    def report(self) -> PackReport:
        """The pack at the last sample."""
        memory, pack, cells = self._memory, BLANK_PACK.copy(), BLANK_CELL.repeat(self.series)
        work_out(*self._setup.arrays, memory.pack, memory.cells, memory.x, memory.P, pack, cells)
        worst = max(self._open.values(), key=_urgency, default=None)
        pack["open_alerts"], pack["severity"] = len(self._open), _urgency(worst)[0] if worst else 0
        figures = list(pack.item(0))
        for k in _COUNTS:
            figures[k] = int(figures[k])
        columns = numbers(cells).T[: len(CELL_FIGURES)].copy()
        return PackReport(self._time_s, PackFigures(*figures), CellFigures(*columns), worst)

    def open_alerts(self) -> list[Alert]:
        """Oldest first."""
        return list(self._open.values())

    @property
    def current_looks_reversed(self) -> bool:
        """Whether the voltage keeps falling when the current says that it should rise."""
        return bool(self._memory.pack["reversed"][0])

    def state(self) -> State:
        alerts = [[astuple(alert) for alert in group] for group in (self._open.values(), self._orphans)]
        return save(self._memory) | {
            "version": np.array(STATE_VERSION),
            "model": np.array(self._setup.fingerprint),
            "alerts": np.frombuffer(json.dumps(alerts).encode(), np.uint8),
        }

    def restore(self, state: State) -> list[str]:
        """Resume from `state()`. Returns a sentence for each thing that changed settings made it reset."""
        try:
            if (version := int(state["version"])) > STATE_VERSION:
                raise NewerStateError(f"the pack manager's state has version {version}; upgrade packwatch")
            alerts, orphans = ([Alert(*a) for a in group] for group in json.loads(state["alerts"].tobytes()))
            series, same_model = len(state["cells"]), str(state["model"]) == self._setup.fingerprint
            memory = load(state, series)
            if same_model and len(memory.pair_a) != len(self._memory.pair_a):
                raise ValueError("wrong number of RC pairs")
        except (LookupError, TypeError, ValueError) as error:
            raise StateError(f"the pack manager's saved state is damaged: {error!r}") from error
        blank = Memory.blank(self.series, len(self._memory.pair_a))
        if series != self.series:
            self._memory, self._open, self._orphans = blank, {}, orphans + alerts
            return [f"The pack now has {self.series} cells, not {series}: health and alerts start afresh."]
        self._open = {(KINDS.index(a.kind), a.cell - 1 if a.cell else series): a for a in alerts}
        self._memory, self._orphans = memory, orphans
        if same_model:
            return []
        self._memory = memory.unlearned(blank)
        return ["The cell model has changed: health is learned afresh, and open alerts stay until refuted."]

    @property
    def _time_s(self) -> float:
        return float(self._memory.pack["time_s"][0])

    def _announce(self) -> list[Alert]:
        """Bring the open alerts into line with the slots."""
        levels, changes, report = self._memory.slots["open"], [], self.report()
        for slot in sorted({*self._open, *((k, i) for k, i in np.argwhere(levels).tolist())}):
            severity = SEVERITIES[int(levels[slot]) - 1] if levels[slot] else None
            before = self._open.get(slot)
            if before and before.severity != severity:
                changes.append(replace(self._open.pop(slot), cleared_s=report.time_s))
            if severity and slot not in self._open:
                kind, index = KINDS[slot[0]], slot[1] if slot[1] < self.series else None
                case = Case(
                    kind, index, severity, self._memory, self._setup.settings[0], report, self.parallel
                )
                cell = None if index is None else index + 1
                self._open[slot] = Alert(kind, cell, severity, report.time_s, None, WORDING[kind](case))
                changes.append(self._open[slot])
        return changes


def _urgency(alert: Alert) -> tuple[int, bool, float]:
    return SEVERITIES.index(alert.severity) + 1, alert.cell is not None, alert.raised_s


def _block(samples: Samples, estimates: Estimates, shape: tuple[int, int]) -> Block:
    rows = shape[:1]
    return Block(
        _tidy(samples.time_s, rows),
        _tidy(samples.current_a, rows),
        _tidy(samples.voltage_v, shape),
        _tidy(samples.temperature_c, shape),
        _NO_CELLS if samples.reading_current_a is None else _tidy(samples.reading_current_a, shape),
        _NO_CELLS if samples.balancing is None else _tidy(samples.balancing, shape),
        _NO_ROWS if samples.pack_voltage_v is None else _tidy(samples.pack_voltage_v, rows),
        _NO_ROWS if samples.bms_soc is None else _tidy(samples.bms_soc, rows),
        _tidy(estimates.soc, shape),
        _tidy(estimates.soc_sigma, shape),
        _tidy(estimates.model_voltage_v, shape),
        _tidy(estimates.reading, shape, _BYTE),
    )


def _tidy(array: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any] = _FLOAT) -> NDArray[Any]:
    """The kernels check no bounds, and would be compiled anew for each mix of layouts."""
    if array.shape != shape:
        raise ValueError(f"expected {shape} rows and cells, got {array.shape}")
    return array if array.dtype is dtype and array.flags.carray else np.array(array, dtype, order="C")
