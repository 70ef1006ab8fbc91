"""A bridge file: which topics of a device hold what. The built-in ones are in devices/."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from gateway.config.log import MappingSettings, RoleKey
from gateway.config.section import Section
from gateway.config.signal_roles import LEFT_OUT, PER_CELL_ROLES, Role
from gateway.errors import ConfigError, InputError
from gateway.signals.assembler import CURRENT_LASTS_S
from gateway.signals.files import LogFile

DEVICES = Path(__file__).with_name("devices")
CURRENT_ROLES: tuple[Role, ...] = ("current", "charge_current", "discharge_current")
BRIDGE_ROLES: tuple[Role, ...] = (*CURRENT_ROLES, *PER_CELL_ROLES, "pack_voltage", "bms_soc")
LARGEST_GB = 0.001
_CHOICE = re.compile(r"(.*?\.toml|[^:]*)(?::(.*))?", re.DOTALL | re.IGNORECASE)
_PLACEHOLDER = re.compile(r"\{(?:prefix|level([1-9]))\}")

Patterns = Annotated[
    tuple[str, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


class KeepAlive(Section):
    topic: str = Field(pattern=r"^[^#+\x00]+$")
    payload: str = ""
    every_s: float = Field(ge=1)


class Bridge(MappingSettings):
    """A name is a topic below the prefix, then for JSON or a list `#` and the path to the value."""

    bridge_version: Literal[1] = 1
    column: dict[RoleKey, Patterns]  # type: ignore[assignment]  # a role may have several spellings here
    prefix: str | None = None
    """The start of the topics, where the config gives none."""
    first_cell: int = Field(default=1, ge=0)
    """The number of the first cell. The places in a list count from 1."""
    on_change: bool = False
    """The device is silent while a value stays the same, so a current holds until the next."""
    current_lasts_s: float = Field(default=CURRENT_LASTS_S, gt=0)
    """A current that is not sent again within this time is no longer known."""
    round_s: float = Field(default=15, ge=0)
    """The cells are counted once no new one has appeared for so long."""
    valid_key: str | None = None
    """A JSON key that is 0 or false in a message to be ignored."""
    keep_alive: tuple[KeepAlive, ...] = ()
    announced_on: str | None = None
    """A topic that the device sends without a keep-alive, and whose levels stand in for the prefix's."""
    hint: str = ""
    """What to check when nothing comes."""

    @model_validator(mode="after")
    def _roles_suit_a_bridge(self) -> Self:
        for role, patterns in self.column.items():
            if role not in BRIDGE_ROLES:
                raise ValueError(
                    f"column.{role} is not for bridges, whose roles are {', '.join(BRIDGE_ROLES)}"
                )
            for pattern in patterns:
                topic = pattern.partition("#")[0]
                if not topic or "+" in topic or not topic.isprintable():
                    raise ValueError(f"column.{role} must be a topic, with * in place of +, got {pattern!r}")
        return self

    def overridden(self, settings: MappingSettings, roles: tuple[Role, ...]) -> "Bridge":
        """Only `roles`, and with what the pack's config says of them laid over the file."""
        column = dict(self.column)
        if settings.column.keys() & CURRENT_ROLES:
            column = {role: patterns for role, patterns in column.items() if role not in CURRENT_ROLES}
        column |= {role: (pattern,) for role, pattern in settings.column.items()}
        keys = dict(self) | {
            "column": {role: own for role, own in column.items() if role in roles and own != (LEFT_OUT,)},
            "current_positive": settings.current_positive or self.current_positive,
            **{
                key: getattr(self, key) | getattr(settings, key)
                for key in ("unit", "scale", "offset", "invalid")
            },
        }
        return _validated(keys, "the pack's config")


def built_in() -> list[str]:
    return sorted(path.stem for path in DEVICES.glob("*.toml"))


def load_bridge(name: str) -> Bridge:
    """A built-in bridge, or a .toml file."""
    if not name.lower().endswith(".toml") and name not in built_in():
        close = difflib.get_close_matches(name.lower(), built_in(), n=1, cutoff=0.4)
        advice = (
            f"did you mean {close[0]}?" if close else f"give one of {', '.join(built_in())}, or a .toml file"
        )
        raise ConfigError(f"there is no bridge {name!r}; {advice}")
    path = Path(name).expanduser() if name.lower().endswith(".toml") else DEVICES / f"{name}.toml"
    try:
        with LogFile(path, LARGEST_GB) as file:
            keys = tomllib.loads("\n".join(file.lines()))
    except InputError as error:
        raise ConfigError(str(error)) from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    return _validated(keys, str(path))


def choose(choice: str) -> tuple[Bridge, str]:
    """The bridge and the prefix that `NAME:PREFIX` stands for."""
    found = _CHOICE.fullmatch(choice.strip())
    assert found is not None
    name, bridge = found[1], load_bridge(found[1])
    prefix = found[2] or bridge.prefix
    if prefix is None:
        raise ConfigError(
            f"bridge {name} needs the start of its topics, as in {name}:PREFIX. "
            "packwatch init --broker URL finds it"
        )
    if re.search("[#+*]", prefix) or not prefix.isprintable():
        raise ConfigError(
            f"the prefix of bridge {name} must name one device, with no wildcard, got {prefix!r}"
        )
    return bridge, prefix.strip().rstrip("/")


def filled(text: str, prefix: str) -> str:
    """With the prefix for `{prefix}`, and its second level for `{level2}`."""

    def part(found: re.Match[str]) -> str:
        levels = prefix.split("/")
        if found[1] and int(found[1]) > len(levels):
            raise ConfigError(
                f"the bridge's prefix {prefix!r} is too short: {text} needs its level {found[1]}"
            )
        return levels[int(found[1]) - 1] if found[1] else prefix

    return _PLACEHOLDER.sub(part, text)


def _validated(keys: dict[str, Any], place: str) -> Bridge:
    try:
        return Bridge.model_validate(keys)
    except ValidationError as error:
        lines = []
        for problem in error.errors():
            key = ".".join(str(part) for part in problem["loc"] if part != "[key]")
            phrase = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if problem["type"] == "extra_forbidden":
                known = [*Bridge.model_fields, *KeepAlive.model_fields]
                close = difflib.get_close_matches(str(problem["loc"][-1]), known, n=1)
                phrase = "is not a known key" + (f"; did you mean {close[0]}?" if close else "")
            lines.append(f"{place}: {f'{key} {phrase}'.strip().replace('Field required', 'is missing')}")
        raise ConfigError("\n".join(lines)) from None
