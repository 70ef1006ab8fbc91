"""What can go wrong at the edges. The command line prints these without a traceback."""

from cell_agent.errors import PackwatchError


class ConfigError(PackwatchError):
    """A flag or config key is wrong, or an optional part is not installed."""


class InputError(PackwatchError):
    """A log, DBC or message cannot be read."""


class ServiceError(PackwatchError):
    """A broker, bus, database, port or directory cannot be used."""


def innermost_cause(error: BaseException) -> str:
    """Why a request failed, without the wrappers around it, which name Python objects."""
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
