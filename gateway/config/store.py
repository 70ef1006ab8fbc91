"""What is kept on disk."""

import os
from pathlib import Path

from pydantic import Field

from gateway.config.section import Section


def _default_state_dir() -> Path:
    home = os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()
    return Path(home) / "packwatch"


class StoreSettings(Section):
    """What is kept on disk."""

    state_dir: Path = Field(default_factory=_default_state_dir)
    """The folder for checkpoints, history and the outbox; one per service. ~/.local/state/packwatch unless
    XDG_STATE_HOME is set."""
    store_interval_s: float = Field(default=10, ge=0)
    """The first sample in each such interval of sample time is stored; 0 stores every sample."""
    history_limit_mb: float = Field(default=256, gt=0)
    """Disk space for the history that the page shows. Beyond it, old reports are thinned, then dropped."""
    outbox_limit_mb: float = Field(default=1024, gt=0)
    """Disk space for results that wait to be sent. Beyond it, old reports are thinned, then dropped."""
