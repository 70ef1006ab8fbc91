"""The service's log on stderr, with a limit on how often each kind of line appears."""

import logging
import os
from dataclasses import dataclass

WINDOW_S = 60.0
LINES_PER_WINDOW = {logging.INFO: 60}
"""Alerts are logged at this level."""
OTHER_LINES_PER_WINDOW = 5


@dataclass(slots=True)
class _Window:
    opened_s: float
    lines: int = 0


class RateLimit(logging.Filter):
    """Lines are of one kind if they come from one place in the code and share any `extra={"kind": ...}`."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int, str], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        limit = LINES_PER_WINDOW.get(record.levelno, OTHER_LINES_PER_WINDOW)
        kind = record.pathname, record.lineno, getattr(record, "kind", "")
        window = self._windows.setdefault(kind, _Window(record.created))
        note = ""
        if not 0 <= record.created - window.opened_s < WINDOW_S:
            if window.lines > limit:
                note = f" ({window.lines - limit:,} such lines were left out.)"
            window.opened_s, window.lines = record.created, 0
        window.lines += 1
        if window.lines == limit:
            note = " (More such lines are left out for a minute.)"
        if note:
            record.msg, record.args = record.getMessage() + note, ()
        return window.lines <= limit


def log_to_stderr(level: str) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # journald adds its own
    handler.setFormatter(logging.Formatter(f"{stamp}%(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.getLogger().addHandler(handler)
    logging.getLogger("gateway").setLevel(level.upper())
