"""`packwatch pack`."""

import math
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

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
from gateway.cli.terminal import SEVERITY_STYLES, remarks, results
from gateway.errors import ServiceError
from gateway.wire.times import duration_text

if TYPE_CHECKING:
    from gateway.tools.operate.remote import Remote

FORMS = ("csv", "daily", "alerts", "report", "cell")
FORM_BY_SUFFIX = {".html": "report", ".json": "cell"}


@click.group("pack")
def command() -> None:
    """Look after the packs of a running service or a fleet.

    These change packwatch's own records, and never a pack. Give them the service's --config, or its --url.
    """


command.command_class = GroupedCommand


@command.command("list")
@json_option
@with_remote
def list_packs(remote: "Remote", as_json: bool) -> None:
    """List the packs with their verdicts, the neediest first."""
    packs = remote.packs()
    if as_json:
        print_json("packs", packs)
    elif not packs:
        results.print("No pack has reported yet.")
    else:
        header = "PACK", "VERDICT", "SOC", "HEALTH", "ALERTS", "LAST DATA", "WHY"
        print_table(
            header, list(map(_row, packs)), [SEVERITY_STYLES.get(pack["condition"]) for pack in packs]
        )


@command.command()
@pack_argument("pack", "ID")
@click.option("--cell", type=click.IntRange(min=1), metavar="N", help="The cell. Without it, the whole pack.")
@note_option
@with_remote
def replaced(remote: "Remote", pack: str, cell: int | None, note: str) -> None:
    """Record that a cell or the whole pack is new.

    What was learned of it is forgotten, its alerts close as repaired, and the charts mark the day.

    \b
      packwatch pack replaced shed --cell 7 --note "New cell from the spare box"
    """
    if cell is None:
        _confirm(f"Forget what was learned of all cells of {pack}? For one cell, give --cell.")
    give(remote, pack, action="replaced", cell=cell, note=note)


@command.command()
@pack_argument("pack", "ID")
@click.option("--yes", is_flag=True, help="Do not ask first. Only a terminal is asked.")
@note_option
@with_remote
def forget(remote: "Remote", pack: str, yes: bool, note: str) -> None:
    """Retire a pack: its state, history, retained topics and Home Assistant entities all go.

    InfluxDB keeps its points. Stop its sender first, and export what you want to keep.
    """
    if not yes:
        _confirm(f"Delete all that packwatch has learned and stored of {pack}?")
    give(remote, pack, action="forget", note=note)


@command.command()
@pack_argument("pack", "ID")
@pack_argument("to", "NEW_ID")
@note_option
@with_remote
def rename(remote: "Remote", pack: str, to: str, note: str) -> None:
    """Give a pack another id. It keeps its history, its alerts and what was learned.

    Afterwards, change the id in the config and at the pack's sender.
    """
    give(remote, pack, action="rename", to=to, note=note)


@command.command()
@pack_argument("pack", "ID")
@click.option(
    "--format",
    "form",
    type=click.Choice(FORMS),
    help="csv: every stored report. daily: the daily record. alerts: each alert with its note. "
    "report: one HTML page. cell: the learned cell file, for --cell. "
    "Without it, report for .html, cell for .json, and else csv.",
)
@click.option("-o", "--output", type=Path, metavar="FILE", help="Where to write it. Without it, to stdout.")
@click.option(
    "--last", callback=duration, metavar="TIME", help="Only so far back from the last report, as in 7d."
)
@with_remote
def export(remote: "Remote", pack: str, form: str | None, output: Path | None, last: float | None) -> None:
    """Write a pack's history as CSV, its report or its learned cell file, while the service runs.

    \b
      packwatch pack export shed -o shed.csv --last 7d
      packwatch pack export shed -o shed.html
      packwatch pack export shed -o cell.json
    """
    form = form or FORM_BY_SUFFIX.get(output.suffix.lower() if output else "", "csv")
    pieces = remote.download(pack, form, min(math.ceil(last or 0), 10**10))
    if output is None or str(output) == "-":
        sys.stdout.buffer.writelines(pieces)
        return
    try:
        if output.exists() and not output.is_file():  # such as a pipe, which is not to be replaced
            with output.open("wb") as file:
                file.writelines(pieces)
            return
        with TemporaryDirectory(dir=output.parent, prefix=".unfinished-") as folder:
            with (draft := Path(folder, output.name)).open("wb") as file:
                file.writelines(pieces)
            draft.replace(output)
    except OSError as error:
        raise ServiceError(f"{output}: cannot write it: {error.strerror}") from None
    remarks.print(f"Wrote {output}.")


def _verdict_words(pack: dict[str, Any]) -> tuple[str, str]:
    """A word for an entry of the API's list, and the reason for it."""
    if pack["condition"] == "retired":
        return "retired", ""
    offline = ", offline" * (pack["link"] == "offline")
    return pack["verdict"] + offline, pack["verdict_reason"]


def _row(pack: dict[str, Any]) -> list[str]:
    state, (verdict, reason) = pack["state"], _verdict_words(pack)
    percents = ("?" if state[name] is None else f"{100 * state[name]:.0f} %" for name in ("soc", "soh"))
    alerts = 0 if pack["condition"] == "retired" else state["open_alerts"]
    return [pack["pack"], verdict, *percents, str(alerts), f"{duration_text(pack['age_s'])} ago", reason]


def _confirm(question: str) -> None:
    if sys.stdin.isatty():
        click.confirm(question, abort=True)
