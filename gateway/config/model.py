"""The whole config: every section's keys at the top level, and a table per pack."""

from typing import Any

from pydantic import Field

from gateway.config.broker import BrokerSettings
from gateway.config.commands import CommandSettings
from gateway.config.fleet import FleetSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import LogSettings
from gateway.config.notify import NotifySettings, SilentPackSettings
from gateway.config.pack import PackSettings
from gateway.config.roles import ForwardSettings, RoleSettings
from gateway.config.section import PackId
from gateway.config.service import ServiceSettings
from gateway.config.source import SourceSettings
from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings


class PackConfig(PackSettings, LogSettings, SourceSettings, SilentPackSettings):
    """The keys that may differ from pack to pack."""


class Config(
    PackConfig,
    BrokerSettings,
    ServiceSettings,
    StoreSettings,
    InfluxSettings,
    WebSettings,
    CommandSettings,
    NotifySettings,
    FleetSettings,
    RoleSettings,
    ForwardSettings,
):
    """The file and its packs."""

    config_version: int = Field(default=1, ge=1, le=1)
    """The version of this file's format."""
    pack: PackId | None = None
    """The id of the pack that this command is about."""
    packs: dict[PackId, PackConfig] = Field(default_factory=dict)
    """A table per pack. What a table leaves out comes from the top level."""

    def for_pack(self, pack: str | None) -> PackConfig:
        """The settings of one pack; a pack without a table gets the top level's."""
        return self.packs.get(pack or "", self)

    def named_packs(self) -> dict[str, PackConfig]:
        """Those that have a table, and the one that `pack` names."""
        return {name: self.for_pack(name) for name in [*self.packs, *filter(None, [self.pack])]}

    def only_pack(self) -> str | None:
        """The pack that `pack` names, or else the file's only one."""
        return self.pack or (next(iter(self.packs)) if len(self.packs) == 1 else None)

    def for_log(self) -> PackConfig:
        return self.for_pack(self.only_pack())


def inherit(defaults: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Lay one pack's keys over the defaults, table by table."""
    if own.keys() & {"layout", "parallel"}:  # they describe one thing, so they are replaced together
        defaults = {key: value for key, value in defaults.items() if key not in ("layout", "parallel")}
    merged = defaults | own
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            merged[key] = inherit(defaults[key], value)
    return merged
