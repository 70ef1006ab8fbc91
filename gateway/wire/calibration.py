"""The calibration message, as docs/topics.md describes it: what a manager tells its separate agents."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cell_agent.calibration import Calibration
from cell_agent.model import CellModel
from gateway.errors import InputError

Sigma = Annotated[float, Field(ge=0)]
Scale = Annotated[float, Field(gt=0)]


class CalibrationNotice(NamedTuple):
    period: float
    """The manager has nothing further to say of this period of sample time."""
    calibration: Calibration | None
    """The newest, which may be from an earlier period."""


class _Body(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    period: float
    model: CellModel
    soc: list[float | None]
    soc_sigma: list[Sigma]
    capacity_scale: list[Scale]
    resistance_scale: list[Scale]
    offset_a: float
    offset_sigma_a: Sigma
    dead_band_a: Sigma
    hidden_a: float


class _Message(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: Literal[1]
    type: Literal["calibration"]
    period: float
    calibration: _Body | None


def encode_notice(notice: CalibrationNotice) -> bytes:
    """Numbers are written in full, so that the agents compute the very same results as `packwatch run`."""
    body = None
    if calibration := notice.calibration:
        values = {name: getattr(calibration, name) for name in _Body.model_fields}
        values = {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in values.items()
        }
        body = _Body.model_construct(**values)
    message = _Message.model_construct(version=1, type="calibration", period=notice.period, calibration=body)
    return message.model_dump_json().encode()


def decode_notice(payload: bytes) -> CalibrationNotice:
    try:
        message = _Message.model_validate_json(payload)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"not a calibration: {'.'.join(map(str, problem['loc']))}: {problem['msg']:.120}"
        ) from None
    if message.calibration is None:
        return CalibrationNotice(message.period, None)
    values: dict[str, Any] = {
        name: np.array(value, float) if isinstance(value, list) else value
        for name, value in message.calibration
    }
    if len({len(value) for value in values.values() if isinstance(value, np.ndarray)}) > 1:
        raise InputError("not a calibration: its lists of cells differ in length")
    return CalibrationNotice(message.period, Calibration(**values))
