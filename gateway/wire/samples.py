"""Sample messages, as docs/topics.md describes them. Parsing never raises: what it cannot use, it refuses."""

import math
import struct
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from typing import Annotated, Any, NamedTuple, NotRequired

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, with_config
from pydantic_core import from_json, to_json
from typing_extensions import TypedDict

from cell_agent.samples import Floats, Samples
from gateway.signals.probes import spread
from gateway.wire.columns import SAMPLE_KEYS, columns_of
from gateway.wire.events import LATEST_TIME_S

VERSION = 1
MAX_SAMPLES = 10_000
"""In one message."""
PROBES_PER_CELL = 4

Readings = Annotated[list[float | None], Field(fail_fast=True)]
Row = dict[str, Any]


class Refusal(NamedTuple):
    reason: str
    """One of a few words, which label the metrics."""
    detail: str


class CellSample(NamedTuple):
    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float


@with_config(ConfigDict(strict=True))
class _PackSample(TypedDict):
    time: float
    current_a: float | None
    voltages_v: Readings
    temperatures_c: NotRequired[Readings | None]
    reading_currents_a: NotRequired[Readings | None]
    balancing: NotRequired[Annotated[list[float | bool | None], Field(fail_fast=True)] | None]
    pack_voltage_v: NotRequired[float | None]
    bms_soc: NotRequired[float | None]


@with_config(ConfigDict(strict=True))
class _CellSample(TypedDict):
    time: float
    current_a: NotRequired[float | None]
    voltage_v: float | None
    temperature_c: NotRequired[float | None]


_PACK_SAMPLE, _CELL_SAMPLE = TypeAdapter(_PackSample), TypeAdapter(_CellSample)
_COLUMNS = {key: name for name, key in SAMPLE_KEYS.items()}


class _UnusableError(Exception):
    """Its arguments make a `Refusal`."""


def parse_samples(
    payload: bytes, arrived_s: float | None, max_cells: int
) -> tuple[list[Samples], list[Refusal]]:
    """A whole pack's samples: one block, unless their shapes differ.

    A lone sample without a time is dated `arrived_s`, or refused if that is None.
    """
    rows, refusals = parse_rows(payload, arrived_s)
    blocks, misshapen = join_rows(rows, max_cells)
    return blocks, refusals + misshapen


def parse_rows(payload: bytes, arrived_s: float | None) -> tuple[list[Row], list[Refusal]]:
    """The first half of `parse_samples`. The second costs less for the rows of several messages at once."""
    return _parse(payload, arrived_s, _PACK_SAMPLE)


def join_rows(rows: list[Row], max_cells: int) -> tuple[list[Samples], list[Refusal]]:
    blocks, refusals = [], list[Refusal]()
    for shape, group in groupby(rows, shape_of_row):
        if refusal := _misshapen(shape, max_cells):
            refusals += [refusal for _ in group]
        else:
            blocks.append(block_of_rows(list(group), shape))
    return blocks, refusals


def parse_cell_samples(payload: bytes, arrived_s: float | None) -> tuple[list[CellSample], list[Refusal]]:
    rows, refusals = _parse(payload, arrived_s, _CELL_SAMPLE)
    keys = "time", "current_a", "voltage_v", "temperature_c"
    table = ([math.nan if row.get(key) is None else row[key] for key in keys] for row in rows)
    return [CellSample(*values) for values in table], refusals


def encode_samples(samples: Samples) -> bytes:
    """An array of samples that `parse_samples` reads back to the last bit."""
    columns = {SAMPLE_KEYS[name]: column for name, column in columns_of(samples).items()}
    temperature_c = samples.temperature_c
    if np.isnan(temperature_c).all():
        del columns["temperatures_c"]
    elif (temperature_c == temperature_c[:, :1]).all():
        columns["temperatures_c"] = temperature_c[:, :1]
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    listed = [{"version": VERSION} | dict(zip(columns, row, strict=True)) for row in rows]
    return to_json(listed, inf_nan_mode="null")


def _parse(
    payload: bytes, arrived_s: float | None, form: TypeAdapter[Any]
) -> tuple[list[Row], list[Refusal]]:
    try:
        content = from_json(payload.removeprefix(b"\xef\xbb\xbf"), cache_strings="keys")
    except ValueError as error:
        return [], [Refusal("not_json", f"it is not JSON: {error}")]
    items = content if isinstance(content, list) else [content]
    if len(items) > MAX_SAMPLES:
        return [], [Refusal("too_large", f"it has {len(items):,} samples, and the limit is {MAX_SAMPLES:,}")]
    rows, refusals = [], []
    for number, item in enumerate(items, start=1):
        try:
            rows.append(_validate(item, arrived_s if len(items) == 1 else None, form))
        except _UnusableError as error:
            reason, detail = error.args
            refusals.append(Refusal(reason, f"sample {number}: {detail}" if len(items) > 1 else detail))
    return rows, refusals


def _validate(item: Any, arrived_s: float | None, form: TypeAdapter[Any]) -> Any:
    if not isinstance(item, dict):
        raise _UnusableError("invalid", f"a sample must be a JSON object, got {item!r:.40}")
    if item.get("version", VERSION) != VERSION:
        raise _UnusableError("version", f"version is {item['version']!r:.40}; this release reads {VERSION}")
    item["time"] = _time_s(item.get("time"), arrived_s)
    try:
        return form.validator.validate_python(item)
    except ValidationError as error:
        problem = error.errors()[0]
        key, *within = problem["loc"]
        if problem["type"] == "missing":
            raise _UnusableError("invalid", f"{key} is missing") from None
        place = f"entry {within[0] + 1} of {key}" if within and isinstance(within[0], int) else key
        wanted = "a list" if problem["type"] == "list_type" else "a number or null"
        raise _UnusableError("invalid", f"{place} must be {wanted}, got {problem['input']!r:.40}") from None


def _time_s(time: Any, arrived_s: float | None) -> float:
    if time is None:
        if arrived_s is None:
            detail = "time is missing, and the arrival cannot date a sample in an array, retained or resent"
            raise _UnusableError("no_time", detail)
        return arrived_s
    try:
        time_s = time
        if isinstance(time, str):
            moment = datetime.fromisoformat(time)
            time_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if abs(time_s) < LATEST_TIME_S and not isinstance(time, bool):
            return float(time_s)
    except (ValueError, TypeError):
        pass
    hint = " (milliseconds?)" if isinstance(time, int | float) and 1e12 < time < 1e13 else ""
    raise _UnusableError("bad_time", f"time must be Unix seconds or ISO 8601, got {time!r:.40}{hint}")


class Shape(NamedTuple):
    """The lengths of a sample's lists; 0 for one that is left out."""

    cells: int
    probes: int
    reading_currents_a: int
    balancing: int


def shape_of_row(row: Row) -> Shape:
    return Shape(
        len(row["voltages_v"]),
        len(row.get("temperatures_c") or ()),
        len(row.get("reading_currents_a") or ()),
        len(row.get("balancing") or ()),
    )


def _misshapen(shape: Shape, max_cells: int) -> Refusal | None:
    if shape.cells == 0:
        return Refusal("invalid", "voltages_v is empty")
    if shape.cells > max_cells:
        return Refusal("too_many_cells", f"it has {shape.cells:,} voltages, and --max-cells is {max_cells}")
    if shape.probes > PROBES_PER_CELL * max_cells:
        return Refusal("too_many_cells", f"it has {shape.probes:,} temperatures, which is beyond --max-cells")
    if {shape.reading_currents_a, shape.balancing} - {0, shape.cells}:
        return Refusal("invalid", "reading_currents_a and balancing need one entry for each voltage")
    return None


def block_of_rows(rows: list[Row], shape: Shape) -> Samples:
    """They must all have that shape, and it must be one that `join_rows` takes."""

    def column(key: str) -> Floats:
        values: list[Any] = [row.get(key) for row in rows]
        if isinstance(values[0], list):
            with suppress(struct.error):  # for a None. Otherwise this is four times as fast as NumPy
                form = f"{len(values[0])}d"
                packed = bytearray().join([struct.pack(form, *one) for one in values])
                return np.ndarray((len(rows), len(values[0])), float, packed)
        return np.array(values, dtype=float)  # None becomes NaN

    present = [key for key in ("reading_currents_a", "balancing") if getattr(shape, key)]
    present += {key for row in rows for key in ("pack_voltage_v", "bms_soc") if row.get(key) is not None}
    probes_c = column("temperatures_c") if shape.probes else np.empty((len(rows), 0))
    return Samples(
        column("time"),
        column("current_a"),
        column("voltages_v"),
        probes_c if shape.probes == shape.cells else spread(probes_c, shape.cells),
        **{_COLUMNS[key]: column(key) for key in present},
    )
