"""Reads and writes cell files, and finds the built-in ones."""

import json
import re
import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cell_agent.errors import CellModelError
from cell_agent.model import CellModel
from cell_agent.parameters import FORMAT_VERSION

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "cells").glob("*.[jt][so]*"))}
MAX_FILE_BYTES = 4_000_000


def load_cell(name_or_path: str | Path) -> CellModel:
    """A built-in cell, or a cell file in JSON or TOML."""
    if str(name_or_path) in BUILT_IN:
        return _built_in(str(name_or_path))
    path = Path(name_or_path)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise CellModelError(
            f"{name_or_path} is neither a cell file nor a built-in cell ({', '.join(BUILT_IN)})"
        ) from None
    except OSError as error:
        raise CellModelError(f"{path}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise CellModelError(f"{path}: a cell file has at most {MAX_FILE_BYTES // 10**6} MB; is this a log?")
    return _parse(content, path)


def cell_text(model: CellModel) -> str:
    """JSON, with each row of numbers on one line."""
    text = json.dumps(model.model_dump(exclude_none=True), indent=2, ensure_ascii=False)
    return re.sub(r"\[\n[-+.,\deE\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def save_cell(model: CellModel, path: Path) -> None:
    """The old file stays until the new one is whole."""
    check_replaceable(path)
    draft = path.with_name(f"{path.name}.new")
    try:
        draft.write_text(cell_text(model), encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise CellModelError(f"{path}: {error.strerror}") from None


def check_replaceable(path: Path) -> None:
    """Refuse to write over a newer release's cell file."""
    with suppress(OSError, ValueError, RecursionError, AttributeError), path.open("rb") as file:
        _check_version(json.loads(file.read(MAX_FILE_BYTES)).get("version"), path)


def _check_version(version: Any, path: Path) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CellModelError(
            f"{path}: this cell file has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade packwatch"
        )


@cache
def _built_in(name: str) -> CellModel:
    return _parse(BUILT_IN[name].read_bytes(), BUILT_IN[name])


@lru_cache(maxsize=64)  # the packs of a fleet share one model
def _parse(content: bytes, path: Path) -> CellModel:
    language, loads = ("TOML", tomllib.loads) if path.suffix == ".toml" else ("JSON", json.loads)
    try:
        fields = loads(
            content.decode("utf-16" if content[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig")
        )
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise CellModelError(
            f"{path}: line {line} is not UTF-8; save the cell file in that encoding"
        ) from None
    except (ValueError, RecursionError) as error:
        raise CellModelError(f"{path}: not a cell file in {language}: {error}") from None
    if not isinstance(fields, dict):
        raise CellModelError(f"{path}: a cell file is an object with capacity_ah, ocv_v and r0_ohm")
    _check_version(fields.get("version"), path)
    try:
        return CellModel.model_validate({"name": path.stem} | fields)
    except ValidationError as error:
        raise CellModelError("\n".join(f"{path}: {_describe(e)}" for e in error.errors()[:5])) from None


def _describe(error: Any) -> str:
    where = ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"{where} is missing"
    if error["type"] == "extra_forbidden":
        return f"{where} is no key of a cell file"
    if error["type"] == "model_type" and error["ctx"]["class_name"].endswith("Table"):
        return f"{where} must be a number, or a table with its axes and values; got {error['input']!r:.60}"
    if error["type"] == "value_error":
        return f"{where}{': ' if where else ''}{error['ctx']['error']}"
    return f"{where} {error['msg'].removeprefix('Input ')}, got {error['input']!r:.60}"
