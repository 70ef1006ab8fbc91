"""Opens files as one log, whatever they hold, and the live source that a pack's settings name."""

from collections.abc import Sequence
from pathlib import Path

from gateway.config.log import LogSettings
from gateway.config.model import PackConfig
from gateway.signals.files import log_files
from gateway.sources.can.formats import can_format
from gateway.sources.live import Source
from gateway.sources.log import Log
from gateway.sources.tables.log import TableLog


def open_log(paths: Sequence[Path], settings: LogSettings) -> Log:
    """Detects how to read the log, and raises `InputError` if that is unclear. Rows are read on iteration."""
    files = log_files(paths, settings.max_log_gb)
    if settings.dbc or can_format(files[0], settings.encoding):
        from gateway.sources.can.log import CanLog

        return CanLog(files, settings)
    return TableLog(files, settings)


def open_source(settings: PackConfig) -> Source | None:
    """The source that a pack's settings name, already listening. None if it has only its own topics."""
    if settings.bridge:
        from gateway.sources.bridges.source import BridgeSource

        return BridgeSource(settings)
    if settings.can_channel:
        from gateway.sources.can.source import CanSource

        return CanSource(settings)
    return None
