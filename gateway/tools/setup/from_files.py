"""Drafts a pack's table from a log, a DBC or a CAN bus."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.errors import InputError, ServiceError
from gateway.signals.course import Course
from gateway.signals.physics import dead_current, missing_cells
from gateway.signals.sign import sign_evidence
from gateway.sources.can.dbc import load_dbc
from gateway.sources.can.log import CanLog
from gateway.sources.can.survey import Survey
from gateway.sources.inspection import capacity_of
from gateway.sources.open import open_log
from gateway.tools.setup.draft import NO_PROBE, Entry, PackDraft, pack_id

READINGS_SAMPLED = 500_000
POLL_S = 0.1
CHANNEL = Entry("can0", "The bus to listen to, for packwatch run.", active=False)


def from_log(paths: Sequence[Path], settings: PackConfig) -> PackDraft:
    log = open_log(paths, settings)
    blocks, readings = [], 0
    for block in log:
        blocks.append(block)
        if (readings := readings + block.voltage_v.size) >= READINGS_SAMPLED:
            break
    draft = PackDraft(pack_id(paths[0].name.partition(".")[0]), list(log.detected))
    draft.warnings += [*log.contradictions, *log.warnings, *log.losses()]
    draft.set_series(log.cells)
    draft.settle_sign(log.sign_shown, log.current_positive)
    _warn_of_no_probe(draft, Samples.concatenate(blocks))
    if isinstance(log, CanLog):
        draft.entries["can_channel"] = CHANNEL
        _name_car(draft, log.car)
    return draft


def from_dbc(path: Path, settings: PackConfig) -> PackDraft:
    mapping = Survey(load_dbc(path), settings, str(path), math.inf).plan_unheard().mapping
    draft = PackDraft(pack_id(path.stem), mapping.describe(), mapping.warnings)
    draft.set_series(
        mapping.cells, "The DBC has room for so many. Without this, the bus shows how many are in use."
    )
    draft.entries["can_channel"] = CHANNEL
    draft.settle_sign(None, None, "A DBC does not say")
    if not mapping.probes:
        draft.warnings.append(
            NO_PROBE.replace("No temperature came", "The DBC shows no temperature of the pack")
        )
    draft.offer_columns(mapping)
    return draft


def from_bus(settings: PackConfig, listen_s: float) -> PackDraft:
    from gateway.sources.can.source import CanSource

    source = CanSource(settings)
    try:
        if source.problem:
            raise ServiceError(source.problem)
        blocks, deadline_s = [], time.monotonic() + listen_s
        while time.monotonic() < deadline_s:
            time.sleep(POLL_S)
            blocks.append(source.take(time.time()))
        blocks.append(source.take(math.inf))
    finally:
        source.close()
    if source.mapping is None:
        raise InputError(source.problem or "No frames came.")
    draft = PackDraft(pack_id(str(settings.can_channel)), source.mapping.describe(), source.warnings)
    draft.warnings += source.rejected.sentences("Passed over", "reading")
    draft.set_series(source.mapping.cells)
    _name_car(draft, source.car)
    if heard := [block for block in blocks if block]:
        samples, assumed = Samples.concatenate(heard), source.current_positive or "charge"
        _warn_of_no_probe(draft, samples)
        course = Course.of(samples)
        draft.warnings += filter(
            None, (check(course, source.mapping) for check in (dead_current, missing_cells))
        )
        shown = sign_evidence(course, capacity_of(settings)).shown(assumed)
        draft.settle_sign(shown, assumed)
        reason = "as the voltages show" if shown else "unless you say otherwise; the data cannot tell"
        draft.notes.append(f"sign: {shown or assumed} is positive, {reason}")
    draft.offer_columns(source.mapping)
    return draft


def _warn_of_no_probe(draft: PackDraft, samples: Samples) -> None:
    if np.isnan(samples.temperature_c).all():
        draft.warnings.append(NO_PROBE)


def _name_car(draft: PackDraft, car: str | None) -> None:
    if car:
        draft.entries["car"] = Entry(car, "The cells come only while a tester asks for them.")
