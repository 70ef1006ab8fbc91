"""The tables of some files, one after another, as one log."""

import math
import tempfile
from collections.abc import Generator, Iterator
from dataclasses import fields, replace

import numpy as np

from cell_agent.samples import Floats, Samples
from gateway.config.log import LogSettings
from gateway.errors import InputError
from gateway.signals.files import LogFile
from gateway.sources.log import UNKNOWN_PAUSE_S, Block, Log
from gateway.sources.tables.parts import Parts

OVERLAP_S = 60
MOST_ROWS_A_TICK = 10_000


class TableLog(Log):
    def __init__(self, files: list[LogFile], settings: LogSettings) -> None:
        super().__init__(files[0].name)
        parts = Parts(files, settings, self.skipped, self.rejected)
        self.tables = parts.tables
        first = self.tables[0]
        self.cells, self.dated = first.mapping.cells, first.time.dated
        self.mapping, self.current_positive = first.mapping, first.settings.current_positive
        for table in self.tables:
            if table.mapping.cells != self.cells:
                raise InputError(
                    f"{table.sheet.name}: has {table.mapping.cells} cells, but {first.sheet.name} has "
                    f"{self.cells}. The files of one log must come from one pack, so give them one at a time"
                )
            if table.time.dated != self.dated:
                raise InputError(
                    f"{table.sheet.name} and {first.sheet.name}: only one of them has dates, so they cannot "
                    "be put in order. Give them one at a time"
                )
            self.warn(*table.time.warnings, *table.mapping.warnings)
        if self.dated:
            self.tables.sort(key=lambda table: table.start_s)
        self.detected += parts.notes
        self.detected += dict.fromkeys(line for table in self.tables for line in table.describe())
        if len(self.tables) > 1:
            self.detected.append(f"parts: {len(self.tables)}, ordered by {'date' if self.dated else 'name'}")
        self.warn(*parts.warnings)
        self.contradictions += dict.fromkeys(
            text for own in self.tables for text in own.mapping.contradictions
        )
        self._done = 0

    @property
    def share_read(self) -> float:
        reading = sum(table.sheet.file.share_read for table in self.tables[self._done : self._done + 1])
        return (self._done + reading) / len(self.tables)

    def blocks(self) -> Generator[Block, None, None]:
        end_s, shift_s = -math.inf, 0.0
        for done, table in enumerate(self.tables):
            self._done = done
            blocks = _reversed(table.blocks()) if table.newest_first else table.blocks()
            for at, (samples, soc_ref) in enumerate(
                _spread(blocks, table.tick_s) if table.tick_s else blocks
            ):
                if at == 0 and not self.dated and samples.time_s[0] + shift_s < end_s:
                    shift_s = end_s + UNKNOWN_PAUSE_S - samples.time_s[0]
                    self.warn(
                        f"The time starts over in {table.sheet.name}, which is taken to follow after a pause."
                    )
                elif at == 0 and self.dated and samples.time_s[0] < end_s - OVERLAP_S:
                    self.warn(
                        f"{table.sheet.name} begins before the part before it has ended. If they are of "
                        "different packs or channels, give them one at a time, or choose one with --sheet"
                    )
                if shift_s:
                    samples = replace(samples, time_s=samples.time_s + shift_s)
                end_s = float(samples.time_s[-1])
                yield samples, soc_ref
        if end_s == -math.inf:
            raise InputError("\n".join([f"{self.tables[0].sheet.name}: has no usable rows", *self.losses()]))


def _spread(blocks: Iterator[Block], tick_s: float) -> Iterator[Block]:
    """Rows that share a coarse time get even steps until its next tick. A block's last run is held over."""

    def evenly(samples: Samples, soc_ref: Floats | None, rows: slice) -> Block:
        time_s = samples.time_s[rows]
        starts = np.flatnonzero(np.diff(time_s, prepend=math.nan))
        counts = np.diff(starts, append=len(time_s))
        share = (np.arange(len(time_s)) - np.repeat(starts, counts)) / np.repeat(counts, counts)
        return replace(samples[rows], time_s=time_s + tick_s * share), None if soc_ref is None else soc_ref[
            rows
        ]

    held: Block | None = None
    for samples, soc_ref in blocks:
        if held:
            samples = Samples.concatenate([held[0], samples])
            soc_ref = None if soc_ref is None or held[1] is None else np.concatenate([held[1], soc_ref])
        last = int(np.flatnonzero(np.diff(samples.time_s, prepend=math.nan))[-1])
        last = last if len(samples) - last <= MOST_ROWS_A_TICK else len(samples) - 1
        if last:
            yield evenly(samples, soc_ref, slice(last))
        held = samples[last:], None if soc_ref is None else soc_ref[last:]
    if held:
        yield evenly(*held, slice(None))


def _reversed(blocks: Iterator[Block]) -> Iterator[Block]:
    """Last row first, by way of a temporary file."""
    with tempfile.TemporaryFile() as spill:
        places = []
        for samples, soc_ref in blocks:
            columns = {field.name: getattr(samples, field.name) for field in fields(samples)}
            columns = {name: c for name, c in (columns | {"soc_ref": soc_ref}).items() if c is not None}
            places.append((spill.tell(), list(columns)))
            for column in columns.values():
                np.save(spill, column[::-1])
        for start, names in reversed(places):
            spill.seek(start)
            columns = {name: np.load(spill) for name in names}
            soc_ref = columns.pop("soc_ref", None)
            yield Samples(**columns), soc_ref
