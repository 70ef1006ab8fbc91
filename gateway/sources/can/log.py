"""A log of CAN frames, read with a DBC."""

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import islice, pairwise

from gateway.config.log import LogSettings
from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.signals.assembler import CLOCK_STEP_S
from gateway.signals.files import LogFile
from gateway.signals.refusals import listing
from gateway.signals.tally import Tally
from gateway.sources.can.dbc import load_dbc
from gateway.sources.can.formats import FORMATS, Format, can_format
from gateway.sources.can.formats.reading import DATED_FROM_S, LATEST_S, Reading
from gateway.sources.can.frame import Frame
from gateway.sources.can.sampler import Sampler
from gateway.sources.can.survey import IDS_KEPT, Plan, Survey
from gateway.sources.log import UNKNOWN_PAUSE_S, Block, Log

FIRST_LOOK_S = 60.0
BLOCK_ROWS = 512
OPENING_FRAMES = 200


class CanLog(Log):
    row_noun = "frame"

    def __init__(self, files: Sequence[LogFile], settings: LogSettings) -> None:
        super().__init__(files[0].name)
        self._settings = settings if isinstance(settings, PackConfig) else PackConfig(**dict(settings))
        self._files = {file: self._format_of(file) for file in files}
        self._files_read = 0
        dbc = load_dbc(settings.dbc)
        starts = {file: self._start_of(file) for file in files}
        self.dated = all(start_s > DATED_FROM_S for start_s in starts.values())
        if self.dated:
            self._files = dict(sorted(self._files.items(), key=lambda entry: starts[entry[0]]))
        self._plan = self._survey(Survey(dbc, self._settings, self.name, FIRST_LOOK_S))
        if others := self._plan.passed_over:  # the first survey heard the other packs too
            self._plan = self._survey(Survey(dbc, self._settings, self.name, FIRST_LOOK_S, others))
        self.mapping, self.current_positive = self._plan.mapping, self._plan.current_positive
        self.cells, self.car = self.mapping.cells, self._plan.car
        formats = " and ".join(dict.fromkeys(known.name for known in self._files.values()))
        decoded = f", decoded with {settings.dbc.name}" if settings.dbc else ""
        self.detected = [f"format: {formats}{decoded}", *self.mapping.describe()]
        self.warnings += self.mapping.warnings

    def blocks(self) -> Generator[Block, None, None]:
        sampler = Sampler(self._plan, self._settings.sample_interval_s, self.skipped, self.rejected)
        assembler = sampler.assembler
        damage = None
        try:
            for frame in self._frames(self.skipped):
                sampler.add(frame)
                if assembler.rows >= BLOCK_ROWS and (block := assembler.take()):
                    yield block, None
        except InputError as error:
            damage = error
        if block := assembler.take(math.inf):
            yield block, None
        if damage:
            raise damage

    @property
    def share_read(self) -> float:
        files = list(self._files)
        return (self._files_read + files[self._files_read].share_read) / len(files)

    def _format_of(self, file: LogFile) -> Format:
        known = can_format(file, self._settings.encoding)
        if known is None and not file.path.stat().st_size:
            raise InputError(f"{file.name}: is empty")
        if known is None:
            names = ", ".join(known.name for known in FORMATS if known.read)
            raise InputError(
                f"{file.name}: is no CAN log of a known format ({names}). A table needs no --dbc"
            )
        if known.read is None:
            raise InputError(f"{file.name}: packwatch does not read {known.name} logs. {known.advice}")
        return known

    def _start_of(self, file: LogFile) -> float:
        with closing(self._frames_of(file, Tally())) as frames:
            times = [frame.time_s for frame in islice(frames, OPENING_FRAMES)]
        steps = [later - earlier for earlier, later in pairwise(times)]
        back, forth = sum(step < 0 for step in steps), sum(step > 0 for step in steps)
        if back > 10 and back > forth / 2 and (back > forth or max(times) < CLOCK_STEP_S):
            raise InputError(
                f"{file.name}: its times do not rise. A CAN log must have the oldest frame first, "
                "and times since a start, not since the frame before (candump -td)"
            )
        return times[0] if times else math.inf

    def _survey(self, survey: Survey) -> Plan:
        """A log that breaks off is refused only if it shows no pack before that."""
        skipped, damage = Tally(), None
        try:
            with closing(self._frames(skipped)) as frames:
                for frame in frames:
                    if plan := survey.add(frame):
                        return plan
        except InputError as error:
            damage = error
        try:
            return survey.plan()
        except InputError as error:
            lines = [str(damage or error), *skipped.sentences("Skipped", self.row_noun)]
            raise InputError("\n".join(lines)) from None

    def _frames(self, skipped: Tally) -> Generator[Frame, None, None]:
        bus, others = self._settings.can_channel, set[str]()
        last_s = -math.inf
        for count, file in enumerate(self._files):
            self._files_read, shift_s = count, None
            for frame in self._frames_of(file, skipped):
                if bus is not None and frame.bus != bus:
                    if len(others) < IDS_KEPT:
                        others.add(frame.bus)
                    continue
                if shift_s is None:
                    shift_s = self._shift_s(file, frame.time_s, last_s)
                last_s = frame.time_s + shift_s
                yield frame._replace(time_s=last_s) if shift_s else frame
        if others and last_s == -math.inf:
            raise InputError(
                f"{file.name}: has no bus {bus}. Give --can-channel one of {listing(sorted(others))}"
            )

    def _shift_s(self, file: LogFile, first_s: float, last_s: float) -> float:
        if self.dated or first_s > last_s - CLOCK_STEP_S:
            return 0.0
        self.warn(
            f"The clock starts anew in {file.name}, which is taken to begin an hour after the file before."
        )
        return last_s + UNKNOWN_PAUSE_S - first_s

    def _frames_of(self, file: LogFile, skipped: Tally) -> Generator[Frame, None, None]:
        read = self._files[file].read
        assert read is not None
        with file:
            reading = Reading(file, self._settings, skipped)
            for frame in read(reading):
                if abs(frame.time_s) < LATEST_S:
                    yield frame
                else:
                    reading.skip("its time is impossible")
