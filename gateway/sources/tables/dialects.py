"""Recognises who wrote a table, by the entries of dialects.toml."""

import tomllib
from functools import cache
from pathlib import Path

from gateway.config.log import LogSettings, MappingSettings
from gateway.config.model import inherit
from gateway.signals.pattern import NamePattern
from gateway.sources.tables.layout import Layout


class Dialect(MappingSettings):
    """The keys of a mapping are defaults, which the user's settings outrank."""

    name: str = ""
    has: tuple[str, ...] = ()
    """Patterns that must each fit a name in the header."""
    unsigned_voltages: bool = False
    """A minus before a cell's voltage is a mark, not a polarity."""
    longer_rows: bool = False
    """Rows have more fields than the header."""
    time_of_day: bool = False
    """The time counts from midnight, and the file's name may have the date."""
    several_headers: bool = False
    """Headers further down may bring further columns."""
    on_change: bool = False
    """A value is written only when it changes."""
    row_is_sample: bool = False
    """Each row stays one sample, however empty it is."""

    def apply(self, settings: LogSettings, layout: Layout) -> LogSettings:
        """A column counts only if the table has values in it."""
        filled = [name for at, name in enumerate(layout.names) if layout.kind(at)]
        defaults = self.model_dump(include=set(MappingSettings.model_fields))
        defaults["column"] = {role: own for role, own in self.column.items() if _fits(own, filled)}
        told = {key: value for key in defaults if (value := getattr(settings, key)) is not None}
        return settings.model_copy(update=inherit(defaults, told))


def find_dialect(names: list[str]) -> Dialect:
    return next((known for known in _dialects() if all(_fits(own, names) for own in known.has)), Dialect())


@cache
def _dialects() -> list[Dialect]:
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return [Dialect.model_validate(entry) for entry in entries["dialect"]]


def _fits(pattern: str, names: list[str]) -> bool:
    match = NamePattern(pattern).match
    return any(match(name[:200]) is not None for name in names)
