"""Who may give commands."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

from gateway.config.secrets import read_token
from gateway.config.section import Section
from gateway.errors import ConfigError

TOKEN_VARIABLE = "PACKWATCH_TOKEN"
TOKEN_FILE_NAME = "token"
SHORTEST_TOKEN = 16
"""Whoever can read a command on the broker can try guesses against its signature."""


class CommandSettings(Section):
    """Who may give commands."""

    token_file: Path | None = None
    """A file with the token that commands such as `alert ack` need. Or set PACKWATCH_TOKEN. Without either,
    the service makes one up, and keeps it in the file `token` in its state directory."""

    def token(self, state_dir: Path | None = None) -> str | None:
        """The one that is set, or else the one that a service keeps in `state_dir`."""
        file = self.token_file
        token = read_token(TOKEN_VARIABLE, file)
        if token is None and state_dir and os.access(file := state_dir / TOKEN_FILE_NAME, os.R_OK):
            token = read_token(TOKEN_VARIABLE, file)
        if token and len(token) < SHORTEST_TOKEN:
            raise ConfigError(
                f"{file or TOKEN_VARIABLE}: the token needs at least {SHORTEST_TOKEN} characters. "
                "`openssl rand -hex 16` makes a good one."
            )
        return token

    def service_token(self, state_dir: Path) -> str:
        """Makes one up if there is none. Agents that start at the same moment as their manager share its."""
        if token := self.token(state_dir):
            return token
        made = secrets.token_urlsafe(24)
        with suppress(OSError), NamedTemporaryFile("w", dir=state_dir) as draft:  # for its owner alone
            draft.write(f"{made}\n")
            draft.flush()
            os.fsync(draft.fileno())
            try:
                os.link(draft.name, state_dir / TOKEN_FILE_NAME)
            except FileExistsError:
                pass
            except OSError:  # a file system without links
                Path(draft.name).rename(state_dir / TOKEN_FILE_NAME)
        return self.token(state_dir) or made
