"""The name under which the broker keeps the service's messages while it is down."""

import os
import secrets
from contextlib import suppress
from pathlib import Path

from gateway.wire import topics

FILE_NAME = "client-id"


def client_id(state_dir: Path) -> str:
    """Made up once and kept with the state, so that two services on one broker never share a session."""
    path = state_dir / FILE_NAME
    with suppress(OSError, ValueError):
        if topics.is_pack_id(kept := path.read_text("ascii").strip()):
            return kept
    made = f"packwatch-{secrets.token_hex(6)}"
    with suppress(OSError), path.open("w", encoding="ascii") as file:  # the store reports a full disk
        file.write(f"{made}\n")
        file.flush()
        os.fsync(file.fileno())
    return made
