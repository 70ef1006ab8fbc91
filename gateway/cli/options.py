"""Makes a flag of each config key, so that the two cannot drift apart."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
from pydantic import BaseModel, SecretStr

from gateway.config.load import load_config, types_in
from gateway.config.model import Config

Command = Callable[..., Any]
METAVARS = {float: "NUMBER", int: "N", Path: "PATH"}


class KeyOption(click.Option):
    """The flag of a config key."""


def config_options(*wanted: type[BaseModel] | str) -> Callable[[Command], Command]:
    """Give a command `--config` and the flags of some sections or single keys; it receives `config`.

    Tables and secrets get no flag. `Field(json_schema_extra={"metavar": "URL"})` names a flag's value.
    """
    keys = [key for part in wanted for key in ([part] if isinstance(part, str) else part.model_fields)]
    options = {key: option for key in keys if (option := _option(key))}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_config(config: Path | None, **arguments: Any) -> Any:
            given = {key: arguments.pop(key) for key in options}
            flags = {key: value for key, value in given.items() if value not in (None, (), {})}
            loaded = load_config(config, flags)
            if arguments.pop("no_can_options", False):
                loaded = loaded.model_copy(update={"can_options": {}})
            return command(config=loaded, **arguments)

        decorated: Command = with_config
        if "can_options" in options:
            help_text = "Open the adapter without the can_options of the config file."
            decorated = click.option("--no-can-options", cls=KeyOption, is_flag=True, help=help_text)(
                decorated
            )
        for option in reversed(options.values()):
            decorated = option(decorated)
        help_text = "A TOML file that holds flags as keys, as `packwatch init` writes it. Flags outrank it."
        return click.option("--config", type=Path, metavar="FILE", help=help_text)(decorated)

    return decorate


def _option(key: str) -> Callable[[Command], Command] | None:
    field = Config.model_fields[key]
    types = list(types_in(field.annotation))
    if SecretStr in types or any(isinstance(t, type) and issubclass(t, BaseModel) for t in types):
        return None
    flag, help_text = "--" + key.replace("_", "-"), " ".join((field.description or "").split())
    origins = [get_origin(t) for t in types]
    if bool in types and dict not in origins:
        help_text += f"  [default: {'on' if field.default else 'off'}]"
        return click.option(f"{flag}/--no-{flag[2:]}", key, cls=KeyOption, default=None, help=help_text)
    if isinstance(field.default, str | int | float | Path):
        help_text += f"  [default: {field.default}]"
    choices = [str(choice) for t in types if get_origin(t) is Literal for choice in get_args(t)]
    metavar = "|".join([*(name for t, name in METAVARS.items() if t in types), *choices]) or "TEXT"
    if isinstance(field.json_schema_extra, dict):
        metavar = str(field.json_schema_extra.get("metavar", metavar))
    return click.option(
        flag,
        key,
        cls=KeyOption,
        metavar=metavar,
        help=help_text,
        multiple=any(origin in (dict, list, tuple) for origin in origins),
        callback=_pairs if dict in origins else None,
    )


def _pairs(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    for value in values:
        if "=" not in value:
            raise click.BadParameter(f"expected {option.metavar}, got {value!r}")
    return dict(value.split("=", 1) for value in values)
