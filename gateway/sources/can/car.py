"""A car file: where the cells lie in a car's answers to a tester. The built-in ones are in cars/."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from gateway.config.section import Section
from gateway.config.signal_roles import LEFT_OUT, Role
from gateway.signals.build import MAX_CELLS
from gateway.signals.sign import Direction
from gateway.sources.can.frame import ANSWER, key_of
from gateway.sources.can.signals import Bits, CanSignal
from gateway.sources.data_file import DataFiles

CarRole = Literal["voltage", "temperature", "current", "pack_voltage", "bms_soc"]
NAMES: dict[CarRole, tuple[str, str]] = {
    "voltage": ("CarCell_{n}", "V"),
    "temperature": ("CarProbe_{n}", "C"),
    "current": ("CarCurrent", "A"),
    "pack_voltage": ("CarPackVoltage", "V"),
    "bms_soc": ("CarSoc", "%"),
}
"""The name and unit under which each role's signals are offered beside a DBC's."""
LONGEST_ANSWER = 4095
HexBytes = Annotated[
    bytes,
    BeforeValidator(lambda text: bytes.fromhex(text) if isinstance(text, str) else text),
    Field(min_length=1),
]


class _Signal(Section):
    role: CarRole
    byte: int = Field(ge=0, le=LONGEST_ANSWER)
    """From 0, after the bytes that `answer` names. A value starts at that byte's highest bit."""
    bits: int = Field(default=8, ge=1, le=32)
    signed: bool = False
    scale: float = 1.0
    offset: float = 0.0
    invalid: tuple[int, ...] = ()
    count: int = Field(default=1, ge=1, le=MAX_CELLS)
    """So many follow each other, each in whole bytes."""
    first: int = Field(default=1, ge=1, le=MAX_CELLS)
    """The number of the first cell or probe."""


class _Message(Section):
    id: int = Field(ge=0, lt=1 << 29)
    answer: tuple[HexBytes, ...] = ()
    """The bytes that an ISO-TP answer may start with. Without any, the message is a plain frame."""
    length: int | None = Field(default=None, ge=1)
    """Of what follows those bytes, where another car gives the same answer in another layout."""
    signal: tuple[_Signal, ...]


class _CarFile(Section):
    car_version: Literal[1] = 1
    current_positive: Direction | None = None
    message: tuple[_Message, ...] = Field(min_length=1, max_length=500)


CAR_FILES = DataFiles("car", Path(__file__).with_name("cars"), _CarFile, (_Message, _Signal))


@dataclass(frozen=True, slots=True)
class Answer:
    frame_key: int
    start: bytes
    length: int | None
    key: int
    """Under which its signals are decoded."""


@dataclass(frozen=True, slots=True)
class Car:
    name: str
    current_positive: Direction | None
    answers: list[Answer]
    signals: dict[Role, list[CanSignal]]
    """Where a role has several sources, the better comes first."""


def load_cars(choice: str | None) -> list[Car]:
    """The one that is chosen, or else all that are built in."""
    if choice is not None and choice.lower() == LEFT_OUT:
        return []
    cars, number = [], 0
    for name in [choice] if choice else CAR_FILES.built_in():
        file = CAR_FILES.load(name)
        car = Car(Path(name).stem, file.current_positive, [], {})
        for message in file.message:
            key = frame_key = key_of(message.id, extended=False)
            if message.answer:
                key = frame_key + (number := number + 1) * ANSWER
                car.answers.extend(Answer(frame_key, start, message.length, key) for start in message.answer)
            for signal in message.signal:
                car.signals.setdefault(signal.role, []).extend(_signals(signal, key, car.name))
        cars.append(car)
    return cars


def _signals(signal: _Signal, key: int, message: str) -> list[CanSignal]:
    name, unit = NAMES[signal.role]
    size = (signal.bits + 7) // 8
    return [
        CanSignal(
            key,
            message,
            name.format(n=signal.first + at),
            unit,
            Bits(byte, byte + size, "big", -signal.bits % 8, (1 << signal.bits) - 1),
            path=(),
            signed=signal.signed,
            float_format=None,
            scale=signal.scale,
            offset=signal.offset,
            no_reading=frozenset(signal.invalid),
            flag=None,
        )
        for at, byte in enumerate(range(signal.byte, signal.byte + size * signal.count, size))
    ]
