"""Reads a TOML file and flags into a `Config`, and words what is wrong with them."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, SecretStr, ValidationError
from pydantic_core import ErrorDetails

from gateway.config.model import Config, PackConfig, inherit
from gateway.errors import ConfigError

URL_CREDENTIALS = re.compile(r"(?<=://).*@")
PHRASES = {
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be below {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "string_pattern_mismatch": "must be up to 64 letters, digits, '-' or '_', and start with neither sign",
}


def load_config(path: Path | None = None, flags: dict[str, Any] | None = None) -> Config:
    """Flags outrank the file, its pack tables included; a pack's table outranks the file's top level."""
    flags = flags or {}
    written = _read_toml(path) if path else {}
    keys = inherit(written, flags)
    if isinstance(packs := written.get("packs"), dict):
        defaults, pack_flags = _pack_keys(written), _pack_keys(flags)
        keys["packs"] = {
            pack: inherit(inherit(defaults, own), pack_flags) if isinstance(own, dict) else own
            for pack, own in packs.items()
        }
    try:
        return Config.model_validate(keys)
    except ValidationError as error:
        problems = [problem for problem in error.errors() if not _inherited(problem, error)]
        raise ConfigError("\n".join(_explain(problem, path, flags) for problem in problems)) from None


def types_in(annotation: Any) -> Iterator[Any]:
    """An annotation and all that it is made of."""
    yield annotation
    for argument in get_args(annotation):
        yield from types_in(argument)


def _pack_keys(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key in PackConfig.model_fields}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        keys = tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the config: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    packs = keys.get("packs")
    for table in (keys, *(packs.values() if isinstance(packs, dict) else ())):
        if isinstance(table, dict):
            _anchor_paths(table, path.parent)
    return keys


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    for key, value in table.items():
        if isinstance(value, str) and key in Config.model_fields:
            is_cell_file = key == "cell" and Path(value).suffix
            is_device_file = key.endswith(("bridge", "car")) and value.partition(":")[0].endswith(".toml")
            if is_cell_file or is_device_file or Path in types_in(Config.model_fields[key].annotation):
                table[key] = str(folder / Path(value).expanduser())


def _inherited(problem: ErrorDetails, error: ValidationError) -> bool:
    """Whether a pack merely repeats a mistake made at the top level."""
    return problem["loc"][:1] == ("packs",) and any(
        (other["loc"], other["msg"]) == (problem["loc"][2:], problem["msg"]) for other in error.errors()
    )


def _explain(problem: ErrorDetails, path: Path | None, flags: dict[str, Any]) -> str:
    keys = [str(part) for part in problem["loc"] if part != "[key]"]
    if keys and keys[0] in flags:
        place = " ".join(["--" + keys[0].replace("_", "-"), *keys[1:]])
    else:
        place = f"{path}: {'.'.join(keys)}".strip() if path else ".".join(keys)
    if problem["type"] == "extra_forbidden":
        return f"{place} is not a known key{_suggestion(keys)}"
    if problem["type"] in PHRASES:
        phrase = PHRASES[problem["type"]].format(**problem.get("ctx", {}))
    else:
        phrase = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    field = Config.model_fields.get(keys[-1]) if keys else None
    if isinstance(problem["input"], dict) or (field and SecretStr in types_in(field.annotation)):
        return f"{place} {phrase}".strip()
    return f"{place} {phrase}, got {URL_CREDENTIALS.sub('***@', repr(problem['input']))}"


def _suggestion(keys: list[str]) -> str:
    table: type[BaseModel] = Config
    for key in keys[:-1]:
        inner = types_in(table.model_fields[key].annotation) if key in table.model_fields else ()
        table = next((t for t in inner if isinstance(t, type) and issubclass(t, BaseModel)), table)
    if table is not Config and keys[-1] in Config.model_fields:
        return "; it belongs at the top level, above the first [table]"
    close = difflib.get_close_matches(keys[-1].lower(), table.model_fields, n=1)
    return f"; did you mean {close[0]}?" if close else ""
