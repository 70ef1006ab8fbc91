"""What can go wrong at the edges. The command line prints these without a traceback."""

from cell_agent.errors import PackwatchError


class ConfigError(PackwatchError):
    """A flag or config key is wrong, or an optional part is not installed."""


class InputError(PackwatchError):
    """A log, DBC or message cannot be read."""


class ServiceError(PackwatchError):
    """A broker, bus, database, port or directory cannot be used."""
