"""Late imports of the optional parts."""

from collections.abc import Iterator
from contextlib import contextmanager

from gateway.errors import ConfigError


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import inside the block into the line that installs the extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"{purpose} needs the '{extra}' extra ({error.name} is not installed). "
            f'In the packwatch checkout, run: pip install ".[{extra}]"'
        ) from error
