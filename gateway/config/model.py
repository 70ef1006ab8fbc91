"""The whole config: every section's keys at the top level, and a table per pack."""

from typing import Any

from pydantic import Field

from gateway.config.broker import BrokerSettings
from gateway.config.fleet import FleetSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import LogSettings
from gateway.config.pack import PackSettings
from gateway.config.roles import ForwardSettings, RoleSettings
from gateway.config.section import PackId
from gateway.config.service import ServiceSettings
from gateway.config.source import SourceSettings
from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings


class PackConfig(PackSettings, LogSettings, SourceSettings):
    """The keys that may differ from pack to pack."""


class Config(
    PackConfig,
    BrokerSettings,
    ServiceSettings,
    StoreSettings,
    InfluxSettings,
    WebSettings,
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

    def for_log(self) -> PackConfig:
        """The settings for a log: those of the pack that `pack` names, or of the file's only pack."""
        if self.pack is None and len(self.packs) == 1:
            return next(iter(self.packs.values()))
        return self.for_pack(self.pack)


def inherit(defaults: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Lay one pack's keys over the defaults, table by table."""
    if own.keys() & {"layout", "parallel"}:  # they describe one thing, so they are replaced together
        defaults = {key: value for key, value in defaults.items() if key not in ("layout", "parallel")}
    merged = defaults | own
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            merged[key] = inherit(defaults[key], value)
    return merged
