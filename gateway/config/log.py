"""How to read a source's columns or signals."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator

from gateway.config.section import Section
from gateway.config.signal_roles import ROLE_QUANTITIES, Role, check_role
from gateway.config.units import find_unit, symbols_of


def _as_list(values: Any) -> Any:
    if isinstance(values, str):
        return values.split(",")
    return [values] if isinstance(values, int | float) else values


def _from_hex(number: Any) -> Any:
    is_hex = isinstance(number, str) and re.fullmatch(r"0x[0-9a-f]+", number, re.IGNORECASE)
    return int(number, 16) if is_hex else number


CAN_KEYS = ("dbc", "car", "can_source_address")
"""Those of `LogSettings` that a live bus has too."""
RoleKey = Annotated[Role, BeforeValidator(check_role)]
Numbers = Annotated[tuple[float, ...], BeforeValidator(_as_list)]


def _per_role(metavar: str) -> Any:
    return Field(default_factory=dict, json_schema_extra={"metavar": metavar})


class MappingSettings(Section):
    """Which column, signal or topic holds what, and how its values are meant."""

    current_positive: Literal["charge", "discharge"] | None = None
    """What a positive current means in the source; charge, unless its format is known to differ."""
    column: dict[RoleKey, str] = _per_role("ROLE=NAME")
    """The column or signal that holds time, current, voltage, temperature or another role, as in
    voltage=V_{n}. {n} stands for the cell number and {m} for the module's; none leaves the role out."""
    unit: dict[RoleKey, str] = _per_role("ROLE=UNIT")
    """A role's unit, where the source states none or a wrong one, as in current=mA."""
    scale: dict[RoleKey, float] = _per_role("ROLE=FACTOR")
    """Multiplies a role's raw values, as in current=0.1."""
    offset: dict[RoleKey, float] = _per_role("ROLE=NUMBER")
    """Is added to a role's values after the scale, as in temperature=-40."""
    invalid: dict[RoleKey, Numbers] = _per_role("ROLE=VALUES")
    """Raw values that stand for no reading, as in temperature=255,511."""

    @field_validator("unit")
    @classmethod
    def _units_fit_their_roles(cls, units: dict[Role, str]) -> dict[Role, str]:
        for role, text in units.items():
            quantity, unit = ROLE_QUANTITIES.get(role), find_unit(text)
            if quantity is None:
                raise ValueError(f"cannot be set for {role}, which has no unit")
            if unit is None or unit.quantity != quantity:
                raise ValueError(f"for {role} must be one of {', '.join(symbols_of(quantity))}, got {text!r}")
        return units

    @field_validator("scale")
    @classmethod
    def _scales_keep_the_values(cls, scales: dict[Role, float]) -> dict[Role, float]:
        if 0 in scales.values():
            raise ValueError("must not be 0")
        return scales


class LogSettings(MappingSettings):
    """How to read a log file."""

    dbc: Path | None = Field(default=None, json_schema_extra={"metavar": "FILE"})
    """The DBC that describes the source's CAN frames."""
    car: str | None = Field(default=None, json_schema_extra={"metavar": "NAME"})
    """The car whose answers to a tester hold the cells: nissan-leaf, hyundai-kia, hyundai-kia-e-gmp, a .toml
    file, or none. Otherwise the answers show which it is."""
    can_source_address: Annotated[int, BeforeValidator(_from_hex), Field(ge=0, le=255)] | None = None
    """The J1939 source address of the pack's BMS, as in 0xF3, where several send the same messages."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How dates such as 03/04/25 are written, where the log itself does not show it."""
    timezone: str | None = Field(default=None, json_schema_extra={"metavar": "ZONE"})
    """The zone of times that name none, as in Europe/Berlin; UTC otherwise."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the log itself does not show it."""
    encoding: str | None = Field(default=None, json_schema_extra={"metavar": "NAME"})
    """The text encoding, as in gbk. UTF-8, UTF-16 and Western Windows text need none."""
    sheet: str | None = Field(default=None, json_schema_extra={"metavar": "NAME"})
    """The one sheet of a workbook to read; otherwise all that hold readings."""
    max_log_gb: float = Field(default=50, gt=0)
    """A compressed log may unpack to this size."""

    @field_validator("timezone")
    @classmethod
    def _zone_exists(cls, zone: str | None) -> str | None:
        try:
            return zone and ZoneInfo(zone).key
        except (KeyError, ValueError, OSError):
            raise ValueError("must be a zone that this system knows, such as Europe/Berlin") from None

    @field_validator("encoding")
    @classmethod
    def _encoding_exists(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError("must be a text encoding, such as utf-8, cp1250 or gbk") from None
        return encoding
