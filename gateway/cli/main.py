"""The entry point. Subcommands are imported only when called, so that `--help` answers at once."""

import os
from importlib import import_module
from typing import Any

import click

from cell_agent.errors import PackwatchError

COMMANDS = {
    "demo": "Watch a simulated pack with two faults go through the real service.",
    "analyze": "Analyse a pack log, and write a report.",
    "init": "Write a config from a log, a DBC or a broker's traffic.",
    "check": "Validate a config, and try its broker, bus, database and notifications.",
    "run": "Watch live packs.",
    "pack": "List a running service's packs; export, rename or forget one, or record a repair.",
    "alert": "List a running service's open alerts, and acknowledge or silence them.",
    "fit": "Write a cell model from a pack's log, or from tests of one cell.",
    "replay": "Send a log through the broker to a running service.",
    "agent": "Run only the agents of some cells, and publish their estimates.",
    "manager": "Collect the agents' estimates, diagnose and store.",
    "worker": "Take a share of a fleet from a NATS JetStream cluster.",
    "grafana": "Install the dashboards in Grafana.",
}
SERVICES = ("run", "agent", "manager", "worker")


class Commands(click.Group):
    """Finds each command as `command` in the module of its name, or by its name in `services`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        module, name = ("services", cmd_name) if cmd_name in SERVICES else (cmd_name, "command")
        return getattr(import_module(f"gateway.cli.{module}"), name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except PackwatchError as error:
            raise click.ClickException(str(error)) from error
        except OSError as error:
            if error.filename is None:
                raise
            raise click.ClickException(f"{error.filename}: {error.strerror}") from error


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="packwatch")
def cli() -> None:
    """Watch battery packs cell by cell: which cell is weak or out of balance, and why.

    Start with `analyze` for a log, or with `init`, `check` and `run` for a live pack.

    packwatch observes and advises. It never commands a pack, and it is no safety system.
    """


def main() -> None:
    # The matrices here are small: idle BLAS threads would only spin on a gateway's few cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cli(prog_name="packwatch")
