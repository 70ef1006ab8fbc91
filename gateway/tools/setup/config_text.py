"""Writes drafts as a commented TOML file."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gateway.config.model import Config, PackConfig
from gateway.tools.setup.draft import Entry, PackDraft

WIDTH = 108
TO_COMPLETE = {
    "cell": Entry("auto", PackConfig.model_fields["cell"].description or "", active=False),
    "capacity_ah": Entry(
        100, "Fill this in: the nameplate capacity of one cell. Health is measured against it.", active=False
    ),
}
SERVICE_EXAMPLES = {
    "broker": "mqtt://localhost:1883",
    "influx_url": "http://localhost:8086",
    "http_port": Config.model_fields["http_port"].default,
}


def config_text(config: Config, drafts: Sequence[PackDraft], folder: Path) -> str:
    """What `config` was told outranks what was found. Paths are written as seen from `folder`."""
    told = config.model_dump(
        exclude_unset=True, exclude_none=True, exclude={"pack", "packs", "config_version"}
    )
    of_packs = {key: told.pop(key) for key in list(told) if key in PackConfig.model_fields}
    top = {key: Entry(value, _help(key), active=False) for key, value in SERVICE_EXAMPLES.items()}
    lines = [
        "# packwatch's config. Every flag is a key too; docs/config.md lists them.",
        "# packwatch check --config FILE tries it, and packwatch run --config FILE uses it.",
        "config_version = 1",
        *_lines(top | _entries(told, folder)),
    ]
    for draft in drafts:
        lines += ["", "", *(line for note in draft.notes for line in _comment(note))]
        lines += [line for warning in draft.warnings for line in _comment(f"Check: {warning}")]
        lines += [f"[packs.{draft.name}]", *_lines(TO_COMPLETE | draft.entries | _entries(of_packs, folder))]
    return "\n".join([*lines, ""])


def toml_line(key: str, value: Any) -> str:
    return f"{key} = {_toml(value)}"


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _entries(keys: dict[str, Any], folder: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for key, value in keys.items():
        if isinstance(value, dict):
            entries |= {dotted: Entry(leaf) for dotted, leaf in _leaves(key, value)}
        else:
            entries[key] = Entry(_relocated(key, value, folder), _help(key))
    return entries


def _leaves(start: str, table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        dotted = f"{start}.{key if key.isidentifier() and key.isascii() else _toml(key)}"
        yield from _leaves(dotted, value) if isinstance(value, dict) else [(dotted, value)]


def _relocated(key: str, value: Any, folder: Path) -> Any:
    if key.endswith(("bridge", "car")) and ".toml" in value:
        name, _, prefix = value.partition(".toml")
        return _seen_from(folder, Path(f"{name}.toml")) + prefix
    if key == "dbc" and not value.exists():  # the built-in one
        return value.name
    return (
        _seen_from(folder, Path(value))
        if isinstance(value, Path) or (key == "cell" and Path(value).suffix)
        else value
    )


def _seen_from(folder: Path, path: Path) -> str:
    path, folder = path.expanduser().resolve(), folder.resolve()
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _help(key: str) -> str:
    return Config.model_fields[key].description or ""


def _lines(entries: dict[str, Entry]) -> Iterator[str]:
    """The keys of one table, such as `column`, stand together, after the plain ones."""
    before = ""
    for key in sorted(entries, key=lambda key: key.rpartition(".")[0]):
        entry, table = entries[key], key.partition(".")[0]
        if table != before:
            yield ""
        before = table
        yield from _comment(entry.comment)
        yield ("" if entry.active else "# ") + toml_line(key, entry.value)


def _comment(text: str) -> list[str]:
    printable = "".join(char if char.isprintable() else " " for char in text)
    return textwrap.wrap(
        printable, WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )
