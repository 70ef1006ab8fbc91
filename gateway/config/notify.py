"""Notifications to a phone or a chat."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from gateway.config.section import Section


class SilentPackSettings(Section):
    """A pack that stops sending."""

    notify_silent_h: Annotated[float, Field(gt=0, le=87600)] | None = None
    """Notify when the pack has sent nothing for so many hours. Off by default, since a parked vehicle is
    silent and well."""


class NotifySettings(Section):
    """Notifications to a phone or a chat."""

    notify_file: Path | None = None
    """A file with an Apprise URL on each line, as in ntfys://ntfy.sh/my-topic. Or set
    PACKWATCH_NOTIFY_URLS."""
    notify_severity: Literal["info", "warning", "critical"] = "warning"
    """The mildest alert that notifies, for a URL that names no severity of its own."""
    notify_interval_s: float = Field(default=300, ge=0, le=86400)
    """The shortest time between two notifications to one URL; what comes up meanwhile is sent as one. A
    critical alert waits a tenth of that."""
    notify_repeat_h: float = Field(default=24, ge=0, le=87600)
    """Remind so often of alerts that nobody has acknowledged or silenced; 0 never does."""
