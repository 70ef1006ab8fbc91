"""Turns frames into samples by a plan. Logs and live buses share it, so they give the same rows."""

import math

from gateway.signals.assembler import Assembler
from gateway.signals.tally import Tally
from gateway.sources.can.answers import Answers
from gateway.sources.can.decoder import Decoder
from gateway.sources.can.frame import ERROR_FRAME, Frame, id_text
from gateway.sources.can.survey import Plan, is_cell_voltage

INVALID = "marked invalid"
LATE_CELL = "of a cell slot that was unused at the start; if it is a cell, give the count with --layout"


class Sampler:
    def __init__(self, plan: Plan, interval_s: float, skipped: Tally, rejected: Tally) -> None:
        self.assembler = Assembler(plan.mapping.cells, plan.mapping.probes, interval_s)
        self._channels, self._skipped, self._rejected = plan.channels, skipped, rejected
        self._cell_volts = plan.mapping.of("voltage")[0].conversion
        self._decoder = Decoder([*plan.channels, *plan.spare], plan.known)
        self._keys, self._answers = plan.keys, Answers(plan.answers, skipped)
        self.wanted = {*self._keys, *self._answers.by_frame_key, ERROR_FRAME}
        """The keys of the frames that it has a use for."""

    def add(self, frame: Frame) -> None:
        if frame.key not in self.wanted:
            return
        if frame.key == ERROR_FRAME:
            self._skipped.add("an error frame", f"{frame.time_s:.3f} s")
        if (key := self._keys.get(frame.key)) is not None:
            self._decode(frame.time_s, key, frame.data)
        if frame.key in self._answers.by_frame_key:
            for answer in self._answers.add(frame):
                self._decode(answer.time_s, answer.key, answer.data)

    def _decode(self, time_s: float, key: int, data: bytes) -> None:
        readings, fault = self._decoder.decode(key, data)
        if fault:
            self._skipped.add(fault, f"{time_s:.3f} s, {id_text(key)} {data.hex(' ')}".rstrip())
        for signal, raw in readings:
            if (channel := self._channels.get(signal)) is None:
                if is_cell_voltage(self._cell_volts(raw)):
                    self._rejected.add(LATE_CELL, f"{time_s:.3f} s, {signal.name}")
            elif math.isfinite(value := channel.conversion(raw)):
                self.assembler.add(time_s, channel.role, channel.index, value)
            else:
                self._rejected.add(INVALID, f"{time_s:.3f} s, {signal.name}")
