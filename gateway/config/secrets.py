"""Secrets come from a file or the environment, never from a flag or the config file."""

import os
from pathlib import Path

from gateway.errors import ConfigError


def read_secret(variable: str, file: Path | None) -> str | None:
    """The file's text if one is named, else the variable's. Errors never show the secret."""
    if file is None:
        return os.environ.get(variable, "").strip() or None
    try:
        secret = file.read_text(encoding="utf-8-sig").strip()
    except OSError as error:
        raise ConfigError(f"{file}: cannot read the secret: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{file}: the secret is not UTF-8 text") from None
    if not secret:
        raise ConfigError(f"{file}: the file that should hold the secret is empty")
    return secret


def read_token(variable: str, file: Path | None) -> str | None:
    """A secret that goes into an HTTP header. Libraries refuse a bad header by quoting it."""
    token = read_secret(variable, file)
    if token and not (token.isascii() and token.isprintable()):
        raise ConfigError(f"{file or variable}: a token must be one line of ASCII text")
    return token
