"""Alerts and events as lines of the log."""

import logging

from gateway.wire.events import Event
from gateway.wire.results import Result
from pack_manager.report import Alert

log = logging.getLogger(__name__)


def log_result(pack: str, result: Result) -> None:
    if isinstance(result, Event):
        log.info("%s: %s%s", pack, result.text, f" Note: {result.note}" if result.note else "")
    elif isinstance(result, Alert) and result.cleared_s is None:
        log.info("%s: %s %s: %s", pack, result.severity, result.kind, result.message)
    elif isinstance(result, Alert):
        log.info("%s: %s has cleared%s.", pack, result.kind, f" on cell {result.cell}" if result.cell else "")
