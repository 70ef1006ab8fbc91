"""`packwatch replay`."""

import math
from pathlib import Path

import click

from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.options import config_options
from gateway.cli.terminal import progress_bar, remarks, results, warn
from gateway.config.broker import BrokerSettings
from gateway.config.log import LogSettings
from gateway.config.model import Config
from gateway.errors import ConfigError, InputError, ServiceError
from gateway.wire.times import moment_of


def _speed(context: click.Context, option: click.Parameter, text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed >= 0.001:
        raise click.BadParameter(f"must be max, or a number from 0.001 up such as 60, got {text!r}")
    return speed


@click.command(cls=GroupedCommand, common=("pack", "broker"))
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=Path)
@click.option(
    "--speed",
    metavar="N|max",
    default="1",
    callback=_speed,
    help="N times real time, or as fast as the service takes it.  [default: 1]",
)
@click.option(
    "--shift-to-now", is_flag=True, help="Move the log's times, so that it ends as the replay does."
)
@config_options("pack", BrokerSettings, LogSettings, "can_channel", "sample_interval_s")
def command(config: Config, logs: tuple[Path, ...], speed: float, shift_to_now: bool) -> None:
    """Send a log through the broker to a running service, and return when that has stored it.

    \b
    packwatch replay drive.csv --pack car --speed max --shift-to-now
    """
    from gateway.mqtt.client import Connection
    from gateway.mqtt.sender import Sender
    from gateway.pack.order import OUTCOMES
    from gateway.sources.open import open_log
    from gateway.tools import playback

    pack, settings = config.only_pack(), config.for_log()
    if pack is None:
        raise ConfigError("Say which pack the log is from, as in --pack car.")
    log = open_log(logs, settings)
    for line in log.detected:
        remarks.print(f"  {line}", style="dim")
    with Connection(config) as connection:
        sender = Sender(connection, pack)
        known_s = sender.before.time
        shift_s = playback.shift_to_now(open_log(logs, settings), speed) if shift_to_now else 0.0
        rows = playback.Playback(log, speed, shift_s, known_s)
        with progress_bar("Replaying") as progress:
            for samples in rows:
                if rows.skipped and rows.played == len(samples):
                    warn(f"{_has_data(pack, known_s)}, so {rows.skipped:,} samples are left out.")
                sender.send(samples)
                progress(log.share_read)
            outcomes = sender.finish()
            undelivered = sender.wait_for_outbox() if rows.played else 0

    if not rows.played:
        if not rows.skipped:
            raise InputError("The log holds no samples.")
        cure = "Use another --pack" + ("." if shift_to_now else ", or --shift-to-now.")
        raise ServiceError(f"{_has_data(pack, known_s)}, and the log has nothing later. {cure}")
    counts = [f"{label}: {outcomes[name]:,}" for name, label in OUTCOMES.items() if outcomes.get(name)]
    for line in [*log.losses(), *counts]:
        remarks.print(f"  {line}", style="dim")
    results.print(
        f"Sent {rows.played:,} samples of {log.cells} cells as {pack}; the service used {outcomes['used']:,}."
    )
    for warning in (*log.contradictions, *log.warnings):
        warn(warning)
    if undelivered:
        warn(f"{undelivered:,} results still wait in the service's outbox. Its log says why.")
    if not (log.dated or shift_to_now):
        warn("The log has no dates, so its results are stored in January 1970. --shift-to-now avoids that.")


def _has_data(pack: str, until_s: float | None) -> str:
    return f"The service already has data for {pack} up to {moment_of(until_s or 0):%Y-%m-%d %H:%M:%S} UTC"
