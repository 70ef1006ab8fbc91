"""Takes an MQTT payload apart into numbers."""

import json
import math
from collections.abc import Iterator
from typing import Any

LARGEST_BYTES = 100_000
DEEPEST = 6
WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
NO_READING = ("", "null", "none", "unknown", "unavailable")


def values_in(payload: bytes) -> dict[str, float | str]:
    """By path: "" for a bare number, "3" for the third of a list, "cells.3.volts" within JSON.

    NaN stands for no reading, and a text within JSON is passed on. Raises
    `ValueError` if the payload is no number, list or JSON.
    """
    if len(payload) > LARGEST_BYTES:
        raise ValueError("too large")
    text = payload.decode("utf-8-sig").strip(" \t\r\n\0")
    if text.startswith(("{", "[")):
        try:
            return dict(_leaves(json.loads(text, parse_int=float), "", DEEPEST))
        except RecursionError:
            raise ValueError("nested too deeply") from None
    if "," in text:
        return {str(place): _number(part) for place, part in enumerate(text.split(","), 1)}
    return {"": _number(text)}


def _number(text: str) -> float:
    word = text.strip(' "').lower()
    if word in NO_READING:
        return math.nan
    return WORDS[word] if word in WORDS else float(word)


def _leaves(value: Any, path: str, depth: int) -> Iterator[tuple[str, float | str]]:
    if isinstance(value, dict | list):
        for key, inner in (
            (value.items() if isinstance(value, dict) else enumerate(value, 1)) if depth else ()
        ):
            yield from _leaves(inner, f"{path}.{key}" if path else str(key), depth - 1)
    elif isinstance(value, float | bool):
        yield path, float(value)
    else:
        try:
            yield path, _number(value or "")
        except ValueError:
            yield path, value
