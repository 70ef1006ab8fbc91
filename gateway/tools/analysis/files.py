"""Writes an analysis to its folder: soc.csv, soc_sigma.csv, summary.json and report.html."""

import json
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gateway.errors import InputError, ServiceError
from gateway.tools.analysis.analysis import Analysis
from gateway.tools.analysis.cell_table import CellTable
from gateway.tools.analysis.facts import facts
from gateway.web.report import write_report
from gateway.wire.results import figure_json, verdict_json

SUMMARY_VERSION = 1
DIGITS = 7


def write_analysis(
    analysis: Analysis, title: str, folder: Path, progress: Callable[[float], None]
) -> InputError | None:
    """Read the log to its end, and write the files. Earlier ones are replaced only by whole new ones.

    A log that breaks off is analysed as far as it goes: then the damage is returned, not raised.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder, prefix=".unfinished-") as name:
            draft = Path(name)
            damage = _write_tables(analysis, draft, progress)
            analysis.require_a_usable_reading()
            if damage:
                analysis.log.warnings.append(f"Only the start of the log is analysed. {damage}")
            text = json.dumps(summary(analysis), indent=1, allow_nan=False, ensure_ascii=False)
            (draft / "summary.json").write_text(text + "\n", encoding="utf-8", errors="replace")
            _write_page(analysis, title, draft / "report.html")
            for file in list(draft.iterdir()):
                file.replace(folder / file.name)
    except FileExistsError:
        raise ServiceError(f"{folder}: is a file; -o names a folder for the results") from None
    except OSError as error:
        raise ServiceError(f"{folder}: cannot write the results: {error.strerror}") from None
    return damage


def summary(analysis: Analysis) -> dict[str, Any]:
    final, log = analysis.final, analysis.log
    columns = {field.name: getattr(final.cells, field.name).tolist() for field in fields(final.cells)}
    return {
        "version": SUMMARY_VERSION,
        **verdict_json(final.verdict),
        "series": log.cells,
        "parallel": analysis.settings.cells_in_parallel,
        "samples": analysis.samples,
        "start_time": analysis.start_s if log.dated else None,
        "duration_s": round(final.time_s - analysis.start_s, 3),
        "estimator": analysis.estimator,
        "pack": {name: figure_json(value, DIGITS) for name, value in asdict(final.pack).items()},
        "cells": [
            {"cell": at + 1} | {name: figure_json(column[at], DIGITS) for name, column in columns.items()}
            for at in range(log.cells)
        ],
        "alerts": [asdict(analysis.since_start(alert)) for alert in analysis.alerts],
        "model": final.model and asdict(final.model),
        "warnings": analysis.warnings,
        "skipped_rows": log.skipped.total,
        "rejected_values": log.rejected.total,
    }


def _write_tables(analysis: Analysis, folder: Path, progress: Callable[[float], None]) -> InputError | None:
    log = analysis.log
    with (folder / "soc.csv").open("wb") as soc, (folder / "soc_sigma.csv").open("wb") as soc_sigma:
        tables = CellTable(soc, log.cells), CellTable(soc_sigma, log.cells)
        try:
            for samples in log:
                for table, figures in zip(tables, analysis.add(samples), strict=True):
                    table.append(samples.time_s - analysis.start_s, figures)
                progress(log.share_read)
        except InputError as error:
            if not analysis.samples:
                raise
            return error
    return None


def _write_page(analysis: Analysis, title: str, path: Path) -> None:
    log = analysis.log
    detected = (line.partition(": ") for line in log.detected)
    write_report(
        path,
        title,
        analysis.reports,
        analysis.alerts,
        facts=facts(analysis) | {name[:1].upper() + name[1:]: text for name, _, text in detected},
        warnings=analysis.warnings,
        notes=log.losses(),
        counts={"Samples": analysis.samples} | analysis.counts,
        start_s=None if log.dated else analysis.start_s,
    )
