"""What the service accepts, and how often it saves."""

from typing import Literal

from pydantic import Field

from gateway.config.broker import SessionSettings


class ServiceSettings(SessionSettings):
    """What the service accepts, and how often it saves."""

    max_packs: int = Field(default=2000, ge=0)
    """How many packs to watch that the config does not name; 0 watches only the named ones."""
    max_cells: int = Field(default=512, ge=1)
    """The most cells in series that a pack may have."""
    max_message_mb: float = Field(default=4, gt=0, le=64)
    """Larger messages are refused."""
    commit_interval_s: float = Field(default=5, gt=0, le=60)
    """The longest that input waits to be saved, shown and acknowledged. Alerts never wait. Longer spares an
    SD card. Samples that gave no report and that the broker still holds may wait double, up to 10 s."""
    checkpoint_interval_s: float = Field(default=3600, gt=0)
    """How often a pack's whole state is saved. A start after a crash works through the input since then.
    With more than 20 packs it is at least every 10 minutes."""
    offline_after_s: float = Field(default=120, gt=0)
    """A pack that sends nothing for so long is offline."""
    home_assistant: bool = False
    """Announce each pack to Home Assistant, by MQTT discovery."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """How much the service writes to stderr."""
