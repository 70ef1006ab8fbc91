"""Opens files as one log, whatever they hold, and the live source that a pack's settings name."""

from collections.abc import Sequence
from pathlib import Path

from gateway.config.log import LogSettings
from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.signals.files import LogFile, log_files
from gateway.sources.can.formats import can_format
from gateway.sources.inspection import inspect
from gateway.sources.live import Source
from gateway.sources.log import Log
from gateway.sources.tables.log import TableLog


def open_log(paths: Sequence[Path], settings: LogSettings) -> Log:
    """Detects how to read the log, and raises `InputError` if that is unclear.

    It reads ahead until the current's sign is settled. Iteration then starts from the first row.
    """
    files = log_files(paths, settings.max_log_gb)
    log: Log
    if settings.dbc or _holds_frames(files[0], settings):
        from gateway.sources.can.log import CanLog

        log = CanLog(files, settings)
    else:
        log = TableLog(files, settings)
    inspect(log, settings)
    return log


def _holds_frames(file: LogFile, settings: LogSettings) -> bool:
    try:
        return can_format(file, settings.encoding) is not None
    except InputError:  # the table reader says what else it is
        return False


def open_source(settings: PackConfig) -> Source | None:
    """The source that a pack's settings name, already listening. None if it has only its own topics."""
    if settings.bridge:
        from gateway.sources.bridges.source import BridgeSource

        return BridgeSource(settings)
    if settings.can_channel:
        from gateway.sources.can.source import CanSource

        return CanSource(settings)
    return None
