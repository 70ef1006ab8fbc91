"""What `packwatch pack` and `packwatch alert` share: the way to the service, and the reading of flags."""

import functools
import json
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click
from pydantic import ValidationError

from gateway.cli.options import Command, config_options
from gateway.cli.terminal import results
from gateway.config.addresses import check_http_url
from gateway.config.commands import CommandSettings
from gateway.config.fleet import FleetSettings
from gateway.config.influx import InfluxSettings
from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.extras import needs_extra
from gateway.wire.times import UNITS_S
from gateway.wire.topics import is_pack_id

if TYPE_CHECKING:
    from gateway.tools.operate.remote import Remote

NATS_KEYS = [
    key for key in FleetSettings.model_fields if key not in ("nats_checkpoint_s", "nats_retention_h")
]
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, in the form of the API.")
note_option = click.option("--note", default="", metavar="TEXT", help="Kept with it, and shown on the page.")


def with_remote(command: Command) -> Command:
    """Give a command the flags that find the service or the fleet; it receives `remote`."""

    @click.option(
        "--url", metavar="URL", help="The service's page. Without it, that of --http-host and --http-port."
    )
    @config_options("http_host", "http_port", "http_user", "http_password_file", CommandSettings, "state_dir",
        *NATS_KEYS, InfluxSettings)  # fmt: skip
    @functools.wraps(command)
    def connected(config: Config, url: str | None, **arguments: Any) -> Any:
        return command(remote=_remote(config, url), **arguments)

    return connected


def pack_argument(name: str, metavar: str) -> Callable[[Command], Command]:
    def check(context: click.Context, parameter: click.Parameter, text: str) -> str:
        if not is_pack_id(text):
            raise click.BadParameter("a pack's id is up to 64 letters, digits, '-' or '_'")
        return text

    return click.argument(name, metavar=metavar, callback=check)


def duration(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(s|m|min|h|d|w)", text.strip())
    if not (match and float(match[1])):
        raise click.BadParameter(f"expected a time such as 30m, 12h, 7d or 2w, got {text!r}")
    return float(match[1]) * UNITS_S[match[2][0]]


def give(remote: "Remote", pack: str, **request: Any) -> None:
    from gateway.wire.commands import Request, explain

    try:
        asked = Request(**request)
    except ValidationError as error:
        raise ConfigError(f"--{explain(error)}") from None
    results.print(remote.command(pack, asked))


def print_json(key: str, entries: list[dict[str, Any]]) -> None:
    click.echo(json.dumps({"version": 1, key: entries}, indent=1))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], styles: Sequence[str | None]) -> None:
    """Plain columns, a line for each row however narrow the terminal, so that `grep` can read them."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row, style in zip([header, *rows], ["bold", *styles], strict=True):
        line = "  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True))
        results.print("".join(c if c.isprintable() else " " for c in line).rstrip(), style=style)


def _remote(config: Config, url: str | None) -> "Remote":
    if config.nats and url is None:
        with needs_extra("fleet", "Reaching a fleet"):
            from gateway.tools.operate.fleet import FleetRemote
        return FleetRemote(config)
    from gateway.tools.operate.service import ServiceRemote

    try:
        return ServiceRemote(config, url and check_http_url(url, "http://localhost:8080"))
    except ValueError as error:
        raise ConfigError(f"--url {error}") from None
