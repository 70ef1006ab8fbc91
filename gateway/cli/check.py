"""`packwatch check`."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.options import config_options
from gateway.cli.terminal import remarks, results
from gateway.config.broker import BrokerSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import CAN_KEYS, MappingSettings
from gateway.config.model import Config
from gateway.config.notify import NotifySettings
from gateway.config.pack import PackSettings
from gateway.config.roles import ForwardSettings
from gateway.config.source import SourceSettings

if TYPE_CHECKING:
    from gateway.tools.setup.checks import Finding

STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red"}


@click.command(cls=GroupedCommand)
@click.option(
    "--listen-s",
    type=click.FloatRange(0, 3600),
    metavar="SECONDS",
    default=70,
    show_default=True,
    help="The longest wait for the readings of a bus or a bridge; 0 only opens them.",
)
@click.option("--notify/--no-notify", default=True, help="Whether to send a test to each notification URL.")
@config_options(PackSettings, BrokerSettings, InfluxSettings, "state_dir", "http_port", "embedded_port",
    "pack", SourceSettings, *CAN_KEYS, MappingSettings, ForwardSettings, NotifySettings)  # fmt: skip
def command(config: Config, listen_s: float, notify: bool) -> None:
    """Validate a config, and try its broker, bus, database, hub and notifications.

    It stores nothing, and can run beside the service. The exit code is 1 if anything failed.

    \b
    packwatch check --config packwatch.toml
    """
    verdicts: Counter[str] = Counter()
    for verdict, part, text in _findings(config, listen_s, notify):
        verdicts[verdict] += 1
        results.print(f"{verdict:<8}", style=STYLES[verdict], end="")
        results.print(f"{part}: {text}")
    if verdicts["failed"]:
        results.print(f"\n{verdicts['failed']} of {verdicts.total()} checks failed.")
        raise click.exceptions.Exit(1)


def _findings(config: Config, listen_s: float, notify: bool) -> Iterator["Finding"]:
    from gateway.tools.setup import checks
    from gateway.tools.setup.listening import check_sources

    packs = {f"pack {name}": settings for name, settings in config.named_packs().items()}
    if not packs and (config.bridge or config.can_channel):
        yield checks.Finding(
            "failed", "config", 'A CAN bus or a bridge needs the id of its pack, as in pack = "car".'
        )
    elif config.model_fields_set:
        yield checks.Finding("ok", "config", "every key is known, and every value valid")
    else:
        yield checks.Finding(
            "warning", "config", "nothing is set, so these are the defaults. Name a file with --config"
        )
    packs = packs or {"any pack": config}
    for part, settings in packs.items():
        yield from checks.check_pack(part, settings)
    running = checks.service_is_running(config)
    yield from checks.check_local(config, running)
    yield checks.check_influx(config)
    yield from checks.check_hub(config)
    yield from checks.check_notifications(config, notify)
    broker = config.broker or (checks.embedded_url(config) if running else None)
    yield from check_sources(config, packs, broker, listen_s, lambda text: remarks.print(text, style="dim"))
