"""Rewrites the lists of keys in config.md from the settings' docstrings: python docs/config_keys.py"""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from gateway.config.load import types_in
from gateway.config.model import Config, PackConfig
from gateway.config.section import Section
from pack_manager.thresholds import Thresholds

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- The rest is written by config_keys.py. -->\n"


def page() -> str:
    sections = [section for section in Config.__mro__ if issubclass(section, Section) and _own(section)]
    per_pack = [section for section in sections if issubclass(PackConfig, section)]
    return "".join(
        [
            PAGE.read_text().partition(MARK)[0] + MARK,
            "\n## Keys that may differ from pack to pack\n",
            *map(_list, per_pack),
            _list(Thresholds, "The `thresholds` table"),
            "\n## Keys of the whole service\n",
            *(_list(section) for section in sections if section not in per_pack),
        ]
    )


def _own(section: type[BaseModel]) -> dict[str, FieldInfo]:
    return {
        key: field
        for key, field in section.model_fields.items()
        if key in vars(section).get("__annotations__", ())
    }


def _list(section: type[BaseModel], title: str = "") -> str:
    title = title or (section.__doc__ or "").splitlines()[0].rstrip(".")
    items = [f"- `{key}`{_default(field)}: {_meaning(field)}\n" for key, field in _own(section).items()]
    return f"\n### {title}\n\n{''.join(items)}"


def _default(field: FieldInfo) -> str:
    if not isinstance(field.default, str | int | float):
        return ""
    text = f"{field.default:g}" if isinstance(field.default, float) else json.dumps(field.default)
    return f" (`{text}`)"


def _meaning(field: FieldInfo) -> str:
    literals = [part for part in types_in(field.annotation) if get_origin(part) is Literal]
    choices = [f"`{choice}`" for part in literals for choice in get_args(part)]
    listed = f" One of {', '.join(choices)}." if choices and get_origin(field.annotation) is not dict else ""
    return " ".join((field.description or "").split()).replace("<", "&lt;") + listed


if __name__ == "__main__":
    PAGE.write_text(page())
