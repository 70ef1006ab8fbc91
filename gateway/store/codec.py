"""Checkpoints and results as bytes: a JSON header, then plain arrays. Nothing in them can run.

Each blob is a version byte and a zlib stream, whose checksum shows damage.
"""

import json
import math
import struct
import zlib
from dataclasses import asdict, fields
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from cell_agent.errors import NewerStateError, StateError
from cell_agent.samples import Floats, State
from gateway.wire.days import Day
from gateway.wire.decimals import pack_columns, unpack_columns
from gateway.wire.events import Event, Notice
from gateway.wire.results import Result, account_from, account_json, verdict_from, verdict_json
from pack_manager.report import Alert, CellFigures, PackFigures, PackReport

VERSION = 2
"""In version 1, a report held its figures as float32."""
PLAIN_KINDS = "biufSU"
"""The NumPy dtypes that a checkpoint may hold: booleans, numbers and text."""
THOUSANDTHS = "thousandths"
"""In place of a dtype: each row as whole steps from the row before, which compress to a third."""
STEP_BIAS = 128
"""With it, small steps of either sign differ only in their low byte."""
FEWEST_READINGS = 200
SMALL_BYTES, LARGE_BYTES = 16_000, 100_000
"""zlib is slow to set up for what is small, and to search a large state's floats for repeats."""
STORED_BYTES = 0xFFFF
"""The most in an uncompressed block of a zlib stream."""
PACK_FIGURES = {figure.name: math.nan if figure.type is float else 0 for figure in fields(PackFigures)}
"""Figures are stored by position, so new ones go at the end; an older report reads them as unknown."""
CELL_FIGURES = [figure.name for figure in fields(CellFigures)]
_PACK_FIGURES_OF, _CELL_FIGURES_OF = attrgetter(*PACK_FIGURES), attrgetter(*CELL_FIGURES)
_COUNTS = [place for place, figure in enumerate(fields(PackFigures)) if figure.type is int]
_JSON = json.JSONEncoder(separators=(",", ":"), default=lambda number: number.item())
_EVENT, _NOTICE = TypeAdapter(Event), TypeAdapter(Notice)


def encode_state(state: State, has_readings: bool = False) -> bytes:
    """With `has_readings`, it is worth looking for tables of whole thousandths, as a BMS gives them."""
    arrays = {name: np.asarray(array) for name, array in state.items()}
    if odd := [name for name, array in arrays.items() if array.dtype.kind not in PLAIN_KINDS]:
        raise TypeError(f"a checkpoint holds only numbers and text, unlike {odd}")
    header, parts = [], []
    for name, array in arrays.items():
        steps = _steps(array) if has_readings and array.size >= FEWEST_READINGS else None
        header.append([name, THOUSANDTHS if steps else array.dtype.str, array.shape])
        parts.append(steps or array.tobytes())
    return _seal(header, b"".join(parts))


def decode_state(blob: bytes) -> State:
    header, body = unseal(blob)
    state, offset = {}, 0
    try:
        for name, dtype, shape in header:
            if dtype == THOUSANDTHS:
                size = 4 * math.prod(shape)
                steps = _table(body[offset : offset + size]).view("<i4").reshape(shape) - STEP_BIAS
                state[name], offset = steps.cumsum(axis=0) / 1000, offset + size
                continue
            if np.dtype(dtype).kind not in PLAIN_KINDS:
                raise ValueError(f"{name} holds neither numbers nor text")
            state[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape).copy()
            offset += state[name].nbytes
    except (ValueError, TypeError) as error:
        raise StateError(f"a checkpoint is damaged: {error}") from None
    return state


def encode_result(result: Result) -> bytes:
    """A report keeps the six digits that MQTT, InfluxDB and the page show of its figures."""
    if isinstance(result, Alert):
        return _seal({"alert": asdict(result)})
    if isinstance(result, Event | Notice):
        return _seal({"event" if isinstance(result, Event) else "notice": asdict(result)})
    if isinstance(result, Day):
        day = {"time_s": result.time_s, "day": result.pack, "cells": list(result.cells)}
        return _seal(day, _planes(list(result.cells.values())))
    header = {
        "time_s": result.time_s,
        "packed": len(PACK_FIGURES),
        "shape": (len(CELL_FIGURES), len(result.cells.soc)),
        "worst_alert": result.worst_alert and asdict(result.worst_alert),
        "model": result.model and account_json(result.model),
        **verdict_json(result.verdict),
    }
    columns = np.array(_PACK_FIGURES_OF(result.pack), float), *_CELL_FIGURES_OF(result.cells)
    return _seal(header, dense=pack_columns(columns))


def decode_result(blob: bytes) -> Result:
    header, body = unseal(blob)
    if "alert" in header:
        return Alert(**header["alert"])
    if "event" in header:
        return _EVENT.validate_python(header["event"])
    if "notice" in header:
        return _NOTICE.validate_python(header["notice"])
    if "day" in header:
        columns = _table(body).astype(float).reshape(len(header["cells"]), -1)
        return Day(header["time_s"], header["day"], dict(zip(header["cells"], columns, strict=True)))
    figures, cells = header["shape"]
    table = np.full((len(CELL_FIGURES), cells), np.nan)
    pack: list[Any] = list(PACK_FIGURES.values())
    if count := header.get("packed"):
        both = unpack_columns(body, [count, *[cells] * figures])
        pack[:count], table[:figures] = both[:count].tolist(), both[count:].reshape(figures, cells)
        for place in _COUNTS:
            pack[place] = int(pack[place])
    else:
        pack[: len(header["pack"])], table[:figures] = header["pack"], _table(body).reshape(figures, cells)
    worst_alert = header["worst_alert"] and Alert(**header["worst_alert"])
    return PackReport(
        header["time_s"],
        PackFigures(*pack[: len(PACK_FIGURES)]),
        CellFigures(*table),
        worst_alert,
        account_from(header.get("model")),
        verdict_from(header, worst_alert),
    )


def unseal(blob: bytes) -> tuple[Any, bytes]:
    """The header and the body of a blob. Raises `StateError` if it is damaged or from a newer release."""
    try:
        version = blob[0]
        header, _, body = zlib.decompress(blob[1:]).partition(b"\n")
        if not 1 <= version <= VERSION:
            kind = NewerStateError if version > VERSION else StateError
            raise kind(f"saved data has format version {version}, and this release reads up to {VERSION}")
        return json.loads(header.decode()), body
    except (zlib.error, IndexError, TypeError, ValueError) as error:
        raise StateError(f"saved data is damaged: {error}") from None


def _steps(table: NDArray[Any]) -> bytes | None:
    """None unless the table would come back bit for bit."""
    if table.ndim != 2 or table.dtype != float:
        return None
    if round(first := float(table[0, 0]), 3) != first or not np.abs(table).max() < 1e6:
        return None
    whole = np.rint(table * 1000).astype("<i4")
    if (whole / 1000).tobytes() != table.tobytes():
        return None
    whole[1:] -= whole[:-1].copy()
    return np.ascontiguousarray(whole + STEP_BIAS).view(np.uint8).reshape(-1, 4).T.tobytes()


def _planes(columns: list[Floats]) -> bytes:
    """Neighbouring cells share their high bytes, which compress well once they stand together."""
    with np.errstate(over="ignore"):
        return np.array(columns, dtype="<f4").view(np.uint8).reshape(-1, 4).T.tobytes()


def _table(planes: bytes) -> NDArray[np.float32]:
    return np.ascontiguousarray(np.frombuffer(planes, np.uint8).reshape(4, -1).T).view("<f4")


def _seal(header: Any, body: bytes = b"", dense: bytes = b"") -> bytes:
    return bytes([VERSION]) + _deflated(f"{_JSON.encode(header)}\n".encode() + body, dense)


def _deflated(data: bytes, dense: bytes = b"") -> bytes:
    """A zlib stream of both. What is `dense` would not shrink, and so goes in an uncompressed last block."""
    if len(data) < SMALL_BYTES:
        packer = zlib.compressobj(1, wbits=12, memLevel=5)
    else:
        packer = zlib.compressobj(1, strategy=zlib.Z_RLE if len(data) > LARGE_BYTES else 0)
    if not 0 < len(dense) <= STORED_BYTES:
        return packer.compress(data + dense) + packer.flush()
    last_block = struct.pack("<BHH", 1, len(dense), len(dense) ^ STORED_BYTES) + dense
    checksum = zlib.adler32(dense, zlib.adler32(data)).to_bytes(4)
    return packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH) + last_block + checksum
