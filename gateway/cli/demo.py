"""`packwatch demo`."""

import math
import signal
import socket
import time
from contextlib import ExitStack, suppress

import click

from gateway.cli.options import config_options
from gateway.cli.terminal import SEVERITY_STYLES, remarks, results
from gateway.config.influx import InfluxSettings
from gateway.config.model import Config
from gateway.service.log_lines import log_to_stderr
from pack_manager.report import Alert


@click.command()
@click.option("--seconds", type=click.FloatRange(min=0), metavar="N", help="End by itself after so long.")
@config_options("http_port", InfluxSettings)
def command(config: Config, seconds: float | None) -> None:
    """Watch a simulated pack with two faults go through the real service.

    It needs no broker, database or data, and keeps nothing. With --influx-url it also fills a database, to
    try the dashboards on.
    """
    from gateway.pack.rehearsal import SIMULATOR, acts_for
    from gateway.service.compiling import load_kernels
    from gateway.tools import demo

    def tell(pack: str, alert: Alert) -> None:
        change = alert.severity if alert.cleared_s is None else "cleared"
        hours = (alert.changed_s - drive.start_s) / 3600
        results.print(f"\nAfter {hours:.1f} h: {alert.kind}, {change}", style=SEVERITY_STYLES.get(change))
        if alert.cleared_s is None:
            results.print(alert.message, soft_wrap=False)

    log_to_stderr("warning")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as parts:
        load_kernels([*acts_for(config.for_pack(demo.PACK)), SIMULATOR], remarks.print)
        with remarks.status("Starting."):
            drive = demo.Drive()
            service = parts.enter_context(demo.demo_service(_with_free_port(config), tell))
        results.print(
            f"A simulated {service.config.layout} pack drives and charges at {demo.SPEED} times real speed.\n"
            f"Cell {demo.WEAK.cell} has lost {100 * demo.WEAK.size:.0f} % of its capacity, and cell "
            f"{demo.UNBALANCED.cell} is {-100 * demo.UNBALANCED.size:.0f} points low.\n"
            "The service has to find that out from current, voltages and temperatures.\n"
        )
        results.print(f"Watch it at {service.page_url}", style="bold")
        results.print(f"Its buttons ask for a token. This run's is {service.desk.token}")
        results.print("Ctrl-C ends the demo." if seconds is None else f"It ends in {seconds:g} s.")
        end_s = time.monotonic() + (math.inf if seconds is None else seconds)
        drive.send(service, lambda: time.monotonic() < end_s)


def _with_free_port(config: Config) -> Config:
    """Unless a port was asked for, one that is taken is no reason to fail."""
    if "http_port" not in config.model_fields_set:
        try:
            socket.create_server((config.http_host, config.http_port)).close()
        except OSError:
            return config.model_copy(update={"http_port": 0})
    return config
