"""Reads files as tests of one cell, each with its own sign and temperature."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from cell_agent.identification.traces import CellLog
from gateway.config.log import LogSettings
from gateway.errors import ConfigError, InputError
from gateway.signals.plausibility import CHAMBER_C
from gateway.sources.inspection import contradicted_sign
from gateway.sources.log import Log
from gateway.sources.open import open_log

ABOVE_ANY_RATE = 1.5
"""A number in a name is no C-rate if it is this many times the log's highest."""
_DEGREES = re.compile(
    r"(?:(?<![a-z0-9])(m|n|minus)|(?<![a-z0-9])(-)|(?<![\d.]))(\d\d?)[ _]?(°|deg_?|o)?c(?![a-z0-9])",
    re.IGNORECASE,
)


def read_cell_logs(
    paths: Sequence[Path],
    settings: LogSettings,
    capacity_ah: float,
    temperatures_c: Mapping[str, float],
    warn: Callable[[str], None],
) -> list[CellLog]:
    """A log for each path. A file that is given twice counts once.

    `temperatures_c` is by patterns of file names, of which the last that fits counts.
    """
    paths = list({path.resolve(): path for path in paths}.values())
    uses = Counter(path.name for path in paths)
    for pattern in temperatures_c:
        if not any(_fits(path, pattern) for path in paths):
            raise ConfigError(
                f"--log-temperature-c {pattern}=...: no log has such a name; one is {paths[0].name}"
            )
    logs = {path: _open(path, settings) for path in paths}
    _let_each_keep_its_sign(list(logs.values()))
    cell_logs = []
    for path, log in logs.items():
        name = path.name if uses[path.name] == 1 else str(path)
        if log.contradictions:
            raise InputError(f"{name}: {log.contradictions[0]}")
        samples, soc_ref = log.read_all()
        temperature_c = samples.temperature_c[:, 0]
        if stated := [value for pattern, value in temperatures_c.items() if _fits(path, pattern)]:
            temperature_c = np.full(len(samples), stated[-1])
        elif np.isnan(temperature_c).all():
            highest_rate = float(np.nanmax(np.abs(samples.current_a))) / capacity_ah
            if (named_c := _temperature_in(path.name, highest_rate)) is not None:
                temperature_c = np.full(len(samples), named_c)
                log.warn(
                    f"It has no temperature, and by its name is taken to be at {named_c:g} °C. {_flag(path)}"
                )
        if log.sign_shown == "discharge" and not settings.current_positive:
            log.warn("A positive current means discharge in it, as the data shows.")
        for text in (*log.warnings, *log.losses()):
            warn(f"{name}: {text}")
        cell_logs.append(
            CellLog(name, samples.time_s, samples.current_a, samples.voltage_v[:, 0], temperature_c, soc_ref)
        )
    unknown = [path for path, own in zip(paths, cell_logs, strict=True) if np.isnan(own.temperature_c).all()]
    if unknown and len(paths) > 1:
        warn(f"{len(unknown)} of {len(paths)} logs have no temperature. {_flag(unknown[0])}")
    return cell_logs


def _open(path: Path, settings: LogSettings) -> Log:
    log = open_log([path], settings)
    if log.cells != 1:
        raise InputError(
            f"{path}: this log has {log.cells} cells, and the first has one; fit a pack's log by itself, "
            "or pick a cell's column with --column voltage=NAME"
        )
    return log


def _let_each_keep_its_sign(logs: list[Log]) -> None:
    """One flag cannot be right for the logs of two testers. It is wrong only if no log bears it out."""
    if any(log.sign_shown and log.sign_shown == log.current_positive for log in logs):
        for log in logs:
            if log.sign_shown and log.sign_shown != log.current_positive:
                log.contradictions.remove(contradicted_sign(log))
                log.warn(
                    f"Unlike in the others, a positive current means {log.sign_shown} in it, as the data "
                    "shows."
                )
                log.take_as_positive(log.sign_shown)


def _temperature_in(name: str, highest_rate: float) -> float | None:
    """As in cell_25C or hppc_m10c. `5C` may be the rate, and counts only if the current rules that out."""
    found = set()
    for minus_word, minus, digits, degrees in _DEGREES.findall(name):
        celsius = -float(digits) if minus_word or minus else float(digits)
        is_no_rate = degrees or celsius <= 0 or celsius > max(2, ABOVE_ANY_RATE * highest_rate)
        if is_no_rate and celsius > CHAMBER_C[0]:
            found.add(celsius)
    return found.pop() if len(found) == 1 else None


def _fits(path: Path, pattern: str) -> bool:
    return pattern in (path.name, str(path)) or fnmatch(path.name, pattern) or fnmatch(str(path), pattern)


def _flag(path: Path) -> str:
    return f"To state a log's: --log-temperature-c {shlex.quote(f'{path.name}=25')}"
