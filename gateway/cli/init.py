"""`packwatch init`."""

import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.options import config_options
from gateway.cli.terminal import remarks, results, warn
from gateway.config.broker import BrokerSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import LogSettings
from gateway.config.model import Config
from gateway.config.pack import PackSettings
from gateway.errors import ConfigError

if TYPE_CHECKING:
    from gateway.tools.setup.draft import PackDraft

DATABASE_SUFFIXES = (".dbc", ".kcd", ".sym", ".arxml")
BUS_KEYS = ("can_channel", "can_interface", "can_bitrate", "can_listen_only", "can_options")


def _filters(context: click.Context, option: click.Parameter, filters: tuple[str, ...]) -> tuple[str, ...]:
    for text in filters:
        if not (text and text.isprintable() and re.fullmatch(r"(([^#+/]*|\+)/)*([^#+/]*|[+#])", text)):
            raise click.BadParameter(
                f"{text!r} is no MQTT filter; + is a whole level, and # the whole last one"
            )
    return filters


@click.command(cls=GroupedCommand, common=("pack", "cell", "capacity_ah", "broker", "dbc", "can_channel"))
@click.argument("files", metavar="[LOG|DBC]...", nargs=-1, type=Path)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=Path,
    default="packwatch.toml",
    show_default=True,
    help="The config to write.",
)
@click.option("--force", is_flag=True, help="Overwrite it if it exists.")
@click.option(
    "--listen-s",
    type=click.FloatRange(0.1, 3600),
    metavar="SECONDS",
    default=20,
    show_default=True,
    help="How long to listen to a broker or a bus.",
)
@click.option(
    "--topic",
    metavar="FILTER",
    multiple=True,
    callback=_filters,
    help="The topics to listen to, as in 'shed/#', where the broker does not allow all.",
)
@config_options(PackSettings, LogSettings, BrokerSettings, InfluxSettings, "pack", *BUS_KEYS)
def command(
    config: Config,
    files: tuple[Path, ...],
    output: Path,
    force: bool,
    listen_s: float,
    topic: tuple[str, ...],
) -> None:
    """Write a commented config from a log, a DBC, a CAN bus or a broker's traffic.

    The flags that you give go into it too.

    \b
    packwatch init drive.csv --capacity-ah 120
    packwatch init drive.log --dbc pack.dbc
    packwatch init --dbc pack.dbc --can-channel can0
    packwatch init --broker mqtt://localhost:1883
    """
    from gateway.tools.setup.config_text import config_text

    if config.packs:
        raise ConfigError(
            "init writes a new config, and would lose the [packs] tables of --config. Leave that out."
        )
    _refuse_to_overwrite(output, force)
    logs = [file for file in files if file.suffix.lower() not in DATABASE_SUFFIXES]
    databases = [file for file in files if file not in logs] + ([config.dbc] if config.dbc else [])
    if len(databases) > 1:
        raise ConfigError(f"A pack has one DBC, but {databases[0]} and {databases[1]} were given.")
    if databases:
        config = config.model_copy(update={"dbc": databases[0]})
    drafts = _drafts(config, logs, listen_s, topic)
    if config.pack and len(drafts) > 1:
        warn(f"{len(drafts)} packs were heard, so --pack {config.pack} is not used. Rename them in the file.")
    elif config.pack and not drafts[0].name_is_fixed:
        drafts[0].name = config.pack

    texts = {output: config_text(config, drafts, output.parent)}
    for draft in drafts:
        if draft.bridge_file:
            path = output.with_name(draft.entries["bridge"].value.partition(":")[0])
            _refuse_to_overwrite(path, force)
            texts[path] = draft.bridge_file
        results.print(f"Pack {draft.name}", *(f"  {note}" for note in draft.notes), sep="\n")
        for warning in draft.warnings:
            warn(warning)
    output.parent.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8", errors="replace")
    results.print(f"\nWrote {' and '.join(map(str, texts))}.")
    if not (config.capacity_ah or Path(config.cell).suffix):
        results.print("Set capacity_ah in it from the pack's nameplate.")
    results.print(f"Next: packwatch check --config {shlex.quote(str(output))}")


def _drafts(config: Config, logs: list[Path], listen_s: float, filters: tuple[str, ...]) -> list["PackDraft"]:
    from gateway.tools.setup import from_broker, from_files

    if logs:
        return [from_files.from_log(logs, config)]
    if config.can_channel:
        remarks.print(f"Listening to {config.can_channel} for {listen_s:g} s", style="dim")
        return [from_files.from_bus(config, listen_s)]
    if config.dbc:
        return [from_files.from_dbc(config.dbc, config)]
    if config.broker:
        remarks.print(f"Listening to {config.broker} for {listen_s:g} s", style="dim")
        return from_broker.from_traffic(from_broker.listen(config, listen_s, filters), config)
    raise click.UsageError("Give it something to look at: a log, a DBC, or --broker mqtt://localhost:1883.")


def _refuse_to_overwrite(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise ConfigError(f"{path} exists. Write another file with -o, or overwrite it with --force.")
