"""A bridge file: which topics of a device hold what. The built-in ones are in devices/."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gateway.config.log import MappingSettings, RoleKey
from gateway.config.section import Section
from gateway.config.signal_roles import CURRENT_ROLES, LEFT_OUT, PER_CELL_ROLES, Role
from gateway.errors import ConfigError
from gateway.signals.assembler import CURRENT_LASTS_S
from gateway.sources.data_file import DataFiles

DEVICES = Path(__file__).with_name("devices")
BRIDGE_ROLES: tuple[Role, ...] = (*CURRENT_ROLES, *PER_CELL_ROLES, "pack_voltage", "bms_soc")
DEVICE = "{device}"
"""In a name: the text that tells apart several BMSs under one prefix."""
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
    """Of several names for the current, the pack's voltage or the SOC, the first that is heard counts."""
    discharge_positive: tuple[str, ...] = ()
    """Those of the current's names in which discharge is positive, where the others have it the other way."""
    sign_doubt: str = ""
    """Why the current's sign has to be checked, where the bridge does not settle it."""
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

    @property
    def sign_warnings(self) -> list[str]:
        cure = "Compare what check prints with what the pack does, and set current_positive."
        return [f"{self.sign_doubt} {cure}"] if self.sign_doubt else []

    def for_device(self, device: str | None) -> "Bridge":
        """With that text for `{device}`. The names that would fit any device are then left out."""
        if device is None:
            return self
        column = {
            role: tuple(name.replace(DEVICE, device) for name in names if DEVICE in name) or names
            for role, names in self.column.items()
        }
        if column == self.column:
            raise ConfigError(f"bridge_device is set, but no name of this bridge has a {DEVICE}; drop it")
        return self.model_copy(update={"column": column})

    def overridden(self, settings: MappingSettings, roles: tuple[Role, ...]) -> "Bridge":
        """Only `roles`, and with what the pack's config says of them laid over the file."""
        column = dict(self.column)
        if settings.column.keys() & CURRENT_ROLES:
            column = {role: patterns for role, patterns in column.items() if role not in CURRENT_ROLES}
        column |= {role: (pattern,) for role, pattern in settings.column.items()}
        keys = dict(self) | {
            "column": {role: own for role, own in column.items() if role in roles and own != (LEFT_OUT,)},
            "current_positive": settings.current_positive or self.current_positive,
            **({"discharge_positive": (), "sign_doubt": ""} if settings.current_positive else {}),
            **{
                key: getattr(self, key) | getattr(settings, key)
                for key in ("unit", "scale", "offset", "invalid")
            },
        }
        return BRIDGE_FILES.validated(keys, "the pack's config")


BRIDGE_FILES = DataFiles("bridge", DEVICES, Bridge, (KeepAlive,))
built_in, load_bridge = BRIDGE_FILES.built_in, BRIDGE_FILES.load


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
