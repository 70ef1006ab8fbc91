"""`packwatch alert`."""

from typing import TYPE_CHECKING, Any, get_args

import click

from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.operating import (
    duration,
    give,
    json_option,
    note_option,
    pack_argument,
    print_json,
    print_table,
    with_remote,
)
from gateway.cli.options import Command
from gateway.cli.terminal import SEVERITY_STYLES, results
from gateway.wire.commands import LONGEST_SILENCE_S
from gateway.wire.times import time_text
from pack_manager.report import AlertKind

if TYPE_CHECKING:
    from gateway.tools.operate.remote import Remote


@click.group("alert")
def command() -> None:
    """Look after the open alerts of a running service or a fleet.

    An alert that is acknowledged or silenced stays visible and stops notifying. It speaks again if it gets
    worse. Give these commands the service's --config, or its --url.
    """


command.command_class = GroupedCommand


def _picks_alerts(command: Command) -> Command:
    cell_help = "Only the alerts of this cell; 0 for those of the pack as a whole."
    kinds = click.Choice(get_args(AlertKind))
    for option in (
        with_remote,
        note_option,
        click.option("--kind", type=kinds, metavar="KIND", help="Only this kind, as `alert list` names it."),
        click.option("--cell", type=click.IntRange(min=0), metavar="N", help=cell_help),
        pack_argument("pack", "ID"),
    ):
        command = option(command)
    return command


@command.command("list")
@click.argument("pack", metavar="[ID]", required=False)
@json_option
@with_remote
def list_alerts(remote: "Remote", pack: str | None, as_json: bool) -> None:
    """List the open alerts of all packs or of one, the most severe first."""
    alerts = [alert for alert in remote.alerts() if pack in (None, alert["pack"])]
    if pack and not alerts and pack not in [known["pack"] for known in remote.packs()]:
        raise click.ClickException(f"No pack is named {pack}. `packwatch pack list` names them all.")
    if as_json:
        print_json("alerts", alerts)
    elif not alerts:
        results.print("No alert is open.")
    else:
        header = "PACK", "CELL", "KIND", "SEVERITY", "RAISED", "MARK", "MESSAGE"
        styles = [None if alert["mark"] else SEVERITY_STYLES[alert["severity"]] for alert in alerts]
        print_table(header, list(map(_row, alerts)), styles)


@command.command()
@_picks_alerts
def ack(remote: "Remote", pack: str, **request: Any) -> None:
    """Acknowledge a pack's open alerts, until they clear or get worse.

    \b
      packwatch alert ack shed --cell 7 --note "A new cell is on order"
    """
    give(remote, pack, action="ack", **request)


@command.command()
@click.option("--for", "for_s", required=True, callback=duration, metavar="TIME", help="As in 12h, 7d or 2w.")
@_picks_alerts
def silence(remote: "Remote", pack: str, for_s: float, **request: Any) -> None:
    """Silence a pack's open alerts for a time, even if they clear and return, but not if they get worse.

    \b
      packwatch alert silence shed --kind under_temperature --for 7d --note "Cold snap"
    """
    if for_s > LONGEST_SILENCE_S:
        raise click.BadParameter("a silence lasts a year at most; `alert ack` has no end", param_hint="--for")
    give(remote, pack, action="silence", for_s=for_s, **request)


@command.command()
@_picks_alerts
def resume(remote: "Remote", pack: str, **request: Any) -> None:
    """Take back an acknowledgement or a silence."""
    give(remote, pack, action="resume", **request)


def _row(alert: dict[str, Any]) -> list[str]:
    mark = alert["mark"] or {"kind": "-", "note": "", "until_s": None}
    standing = f"silenced until {time_text(mark['until_s'])}" if mark["until_s"] else mark["kind"]
    words = alert["message"] + (f" Note: {mark['note']}" if mark["note"] else "")
    place = alert["pack"], str(alert["cell"] or "all")
    return [*place, alert["kind"], alert["severity"], time_text(alert["raised_s"]), standing, words]
