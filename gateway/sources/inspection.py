"""Reads ahead in a log that was just opened, to settle its sign and to hold it against physics."""

from contextlib import closing

import numpy as np

from gateway.config.log import LogSettings
from gateway.config.pack import PackSettings
from gateway.errors import InputError
from gateway.signals.course import Course
from gateway.signals.physics import dead_current, missing_cells
from gateway.signals.refusals import column_flag
from gateway.signals.sign import OTHER, SignEvidence, sign_evidence
from gateway.sources.log import Log

FIRST_LOOK_ROWS = 500
MOST_ROWS = 250_000
"""A log that has shown nothing in so many rows is looked at afresh from there on, to bound the memory."""


def inspect(log: Log, settings: LogSettings) -> None:
    """Raises `InputError` if not one cell reading is usable."""
    course, evidence, dead = _read_ahead(log, capacity_of(settings))
    if not np.isfinite(course.cell_v).any():
        raise InputError(
            "\n".join(
                [
                    f"{log.name}: {log.mapping.patterns['voltage']} has not one reading that a cell could "
                    f"give. Name the cells with {column_flag('voltage', 'NAME_{n}')}, or say how to read "
                    "them with --unit voltage=mV or --scale voltage=FACTOR",
                    *log.warnings,
                    *log.losses(),
                ]
            )
        )
    log.skipped.clear()
    log.rejected.clear()
    log.contradictions += [dead] if dead else []
    _settle_sign(log, settings, evidence, has_current=bool((np.abs(course.current_a) > 0).any()))
    if "pack_voltage" in log.mapping.patterns:
        _check_pack_voltage(log, settings, course)


def capacity_of(settings: LogSettings) -> float:
    """Of one series position; 0 if it is not given."""
    return (
        (settings.capacity_ah or 0) * settings.cells_in_parallel if isinstance(settings, PackSettings) else 0
    )


def _read_ahead(log: Log, capacity_ah: float) -> tuple[Course, SignEvidence, str | None]:
    """Until the sign is beyond doubt, or to the end. Also gives what is wrong if no current ever flowed."""
    parts: list[Course] = []
    rows, next_look = 0, FIRST_LOOK_ROWS
    usable: Course | None = None
    dead, has_flowed = None, False

    def look() -> tuple[Course, SignEvidence]:
        nonlocal usable, dead, has_flowed
        course = Course.joined(parts)
        has_flowed = has_flowed or bool((np.abs(course.current_a) > 0).any())
        dead = None if has_flowed else dead_current(course, log.mapping) or dead
        usable = course if usable is None or np.isfinite(course.cell_v).any() else usable
        return usable, sign_evidence(course, capacity_ah)

    with closing(log.blocks()) as blocks, np.errstate(all="ignore"):
        try:
            for block in blocks:
                if rows >= MOST_ROWS:
                    parts, rows, next_look = [], 0, FIRST_LOOK_ROWS
                parts.append(Course.of(*block))
                if (rows := rows + len(parts[-1])) >= next_look:
                    next_look = min(2 * rows, MOST_ROWS)
                    course, evidence = look()
                    if evidence.is_firm or (evidence.verdict and rows >= MOST_ROWS):
                        return course, evidence, dead
        except InputError:  # a log that breaks off is used as far as it goes
            if not parts:
                raise
        return *look(), dead


def _settle_sign(log: Log, settings: LogSettings, evidence: SignEvidence, has_current: bool) -> None:
    """A setting outranks the data, and the data outranks what the format usually means."""
    assumed = log.current_positive or "charge"
    log.sign_shown = evidence.shown(assumed)
    if settings.current_positive:
        reason = f"as set, and as {evidence.witness}" if log.sign_shown == assumed else "as set"
        if log.sign_shown == OTHER[assumed]:
            log.contradictions.append(contradicted_sign(log))
    elif log.sign_shown:
        if log.current_positive not in (None, log.sign_shown):
            log.warn(
                f"A positive current means {log.current_positive} in this format, but here the data shows "
                f"that it means {log.sign_shown}, and it is read so. To settle that: --current-positive "
                f"{log.sign_shown}"
            )
        log.take_as_positive(log.sign_shown)
        reason = f"as {evidence.witness}"
    elif log.current_positive or "current" not in log.mapping.patterns or "direction" in log.mapping.patterns:
        reason = "as this format has it; the data cannot tell"
    else:
        reason = "by default; the data cannot tell"
        if has_current:
            log.warn(
                "The data does not show the current's sign, so a positive current is taken as charging. "
                "If it is not: --current-positive discharge"
            )
    log.detected.append(f"sign: {log.current_positive or 'charge'} is positive, {reason}")


def contradicted_sign(log: Log) -> str:
    return (
        f"The data shows that a positive current means {log.sign_shown}, but it is set to mean "
        f"{log.current_positive}. Leave that setting out, or give --current-positive {log.sign_shown}"
    )


def _check_pack_voltage(log: Log, settings: LogSettings, course: Course) -> None:
    is_named = "pack_voltage" in settings.column
    with np.errstate(all="ignore"):
        missing = missing_cells(course, log.mapping)
    if missing:
        # Whoever names the cells may mean to leave some out.
        (log.warnings if "voltage" in settings.column else log.contradictions).append(missing)
        log.has_pack_voltage = is_named
    elif (course.pack_voltage_v == 0).any() and not (course.pack_voltage_v > 0).any() and not is_named:
        log.warn(
            f"{log.mapping.patterns['pack_voltage']} is always 0, so it was not recorded, and is left out."
        )
        log.has_pack_voltage = False
