"""Where a pack's live data comes from, when not from its own topics."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from gateway.config.section import Section


class SourceSettings(Section):
    """Where a pack's live data comes from, when not from its own topics."""

    bridge: str | None = Field(default=None, json_schema_extra={"metavar": "NAME[:PREFIX]"})
    """The BMS bridge that publishes the pack, and the start of its topics, as in batmon-ha:shed. The name is
    one that docs/rack.md lists, or a .toml file."""
    bridge_device: str | None = None
    """Where an ESPHome node has several BMSs, the start of this one's sensor names, as in bms0_."""
    current_bridge: str | None = Field(default=None, json_schema_extra={"metavar": "NAME[:PREFIX]"})
    """A second bridge, such as a shunt's, whose current replaces that of the first."""
    can_channel: str | None = Field(default=None, json_schema_extra={"metavar": "NAME"})
    """The CAN bus to listen to, as in can0. In a log of several buses, the one to read."""
    can_interface: str = Field(default="socketcan", json_schema_extra={"metavar": "NAME"})
    """The python-can interface of that bus, as in pcan, kvaser or slcan."""
    can_bitrate: int | None = Field(default=None, gt=0)
    """Bits a second, for the interfaces that set it themselves. SocketCAN does not."""
    can_listen_only: bool = False
    """Keep the adapter from acknowledging frames. It is refused where that cannot be had."""
    can_options: dict[str, bool | int | float | str] = Field(
        default_factory=dict, json_schema_extra={"metavar": "KEY=VALUE"}
    )
    """Further arguments for the python-can interface, as in fd=true."""
    sample_interval_s: float = Field(default=1.0, ge=0.01, le=60)
    """CAN frames and bridge messages are gathered into a sample about this often."""

    @field_validator("bridge_device")
    @classmethod
    def _device_is_plain_text(cls, device: str | None) -> str | None:
        if set(device or "") & set("#+*/{}\0"):
            raise ValueError("must be the start of a sensor's name, with none of # + * / { }")
        return device

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.bridge and self.can_channel:
            raise ValueError("bridge and can_channel are two sources for one pack; drop one")
        if self.current_bridge and not self.bridge:
            raise ValueError("current_bridge gives only the current; name the cells' source with bridge")
        return self
