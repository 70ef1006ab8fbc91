"""Drafts a pack's table from a log, a DBC or a CAN bus."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.errors import InputError, ServiceError
from gateway.sources.can.dbc import load_dbc
from gateway.sources.can.survey import Survey
from gateway.sources.open import open_log
from gateway.tools.setup.draft import Entry, PackDraft, pack_id
from gateway.tools.setup.sign import sign_agreement

READINGS_SAMPLED = 500_000
CLEAR_AGREEMENT = 0.5
POLL_S = 0.1
CHANNEL = Entry("can0", "The bus to listen to, for packwatch run.", active=False)


def from_log(paths: Sequence[Path], settings: PackConfig) -> PackDraft:
    log = open_log(paths, settings)
    blocks, readings = [], 0
    for block in log:
        blocks.append(block)
        if (readings := readings + block.voltage_v.size) >= READINGS_SAMPLED:
            break
    draft = PackDraft(pack_id(paths[0].name.partition(".")[0]), list(log.detected), list(log.warnings))
    draft.set_series(log.cells)
    if blocks:
        samples = Samples.concatenate(blocks)
        draft.guess_cell(samples.voltage_v)
        _settle_sign(draft, samples, settings.current_positive or log.current_positive or "charge")
    if settings.dbc:
        draft.entries["can_channel"] = CHANNEL
    return draft


def from_dbc(path: Path, settings: PackConfig) -> PackDraft:
    mapping = Survey(load_dbc(path), settings, str(path), math.inf).plan_unheard().mapping
    draft = PackDraft(pack_id(path.stem), mapping.describe(), mapping.warnings)
    draft.set_series(
        mapping.cells, "The DBC has room for so many. Without this, the bus shows how many are in use."
    )
    draft.entries |= {"can_channel": CHANNEL, "current_positive": _unknown_sign("A DBC does not say")}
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
    draft = PackDraft(pack_id(str(settings.can_channel)), source.mapping.describe(), source.mapping.warnings)
    draft.set_series(source.mapping.cells)
    if heard := [block for block in blocks if block]:
        samples = Samples.concatenate(heard)
        draft.guess_cell(samples.voltage_v)
        _settle_sign(draft, samples, settings.current_positive or "charge")
    draft.offer_columns(source.mapping)
    return draft


def _settle_sign(draft: PackDraft, samples: Samples, assumed: str) -> None:
    agreement = sign_agreement(samples)
    other = "discharge" if assumed == "charge" else "charge"
    if not abs(agreement) > CLEAR_AGREEMENT:
        entry = _unknown_sign("The data does not show", assumed)
    elif agreement > 0:
        entry = Entry(assumed, "The cell voltages confirm this.")
    else:
        entry = Entry(other, "Read the other way round, the voltages would fall when the pack is charged.")
        draft.notes = [note.replace(f"{assumed} positive", f"{other} positive") for note in draft.notes]
        draft.warnings.append(f"The voltages show that a positive current means {other}, not {assumed}.")
    draft.entries["current_positive"] = entry


def _unknown_sign(reason: str, assumed: str = "charge") -> Entry:
    return Entry(assumed, f"{reason} whether a positive current means charge or discharge.", active=False)
