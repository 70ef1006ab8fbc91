"""Reads files as tests of one cell."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from cell_agent.identification.traces import CellLog
from gateway.config.log import LogSettings
from gateway.errors import InputError
from gateway.sources.open import open_log


def read_cell_logs(
    paths: Sequence[Path], settings: LogSettings, warn: Callable[[str], None]
) -> list[CellLog]:
    """A log for each path. A file that is given twice counts once."""
    paths = list({path.resolve(): path for path in paths}.values())
    uses = Counter(path.name for path in paths)
    return [_read(path, path.name if uses[path.name] == 1 else str(path), settings, warn) for path in paths]


def _read(path: Path, name: str, settings: LogSettings, warn: Callable[[str], None]) -> CellLog:
    log = open_log([path], settings)
    if log.cells != 1:
        raise InputError(
            f"{path}: this log has {log.cells} cells, and fit takes tests of one; "
            "pick a cell's column with --column voltage=NAME"
        )
    samples, soc_ref = log.read_all()
    for text in (*log.warnings, *log.losses()):
        warn(f"{name}: {text}")
    return CellLog(
        name,
        samples.time_s,
        samples.current_a,
        samples.voltage_v[:, 0],
        samples.temperature_c[:, 0],
        soc_ref,
    )
