"""Opens files as one log, whatever they hold."""

from collections.abc import Sequence
from pathlib import Path

from gateway.config.log import LogSettings
from gateway.logs.files import log_files
from gateway.logs.log import Log
from gateway.logs.table_log import TableLog
from gateway.sources.can.formats import can_format


def open_log(paths: Sequence[Path], settings: LogSettings) -> Log:
    """Detects how to read the log, and raises `InputError` if that is unclear. Rows are read on iteration."""
    files = log_files(paths, settings.max_log_gb)
    if settings.dbc or can_format(files[0], settings.encoding):
        from gateway.sources.can.log import CanLog

        return CanLog(files, settings)
    return TableLog(files, settings)
