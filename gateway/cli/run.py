"""`packwatch run`"""

import gc
import signal
import time
from types import FrameType
from typing import TYPE_CHECKING

import click

from gateway.cli.options import config_options
from gateway.config.broker import BrokerSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import MappingSettings
from gateway.config.model import Config
from gateway.config.pack import PackSettings
from gateway.config.roles import ForwardSettings
from gateway.config.service import ServiceSettings
from gateway.config.source import SourceSettings
from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings
from gateway.service import systemd
from gateway.service.log_lines import log_to_stderr

if TYPE_CHECKING:
    from gateway.service.process import Process

POLL_S = 0.2


@click.command("run")
@config_options(PackSettings, BrokerSettings, InfluxSettings, StoreSettings, WebSettings, ServiceSettings,
    "pack", SourceSettings, "dbc", MappingSettings, ForwardSettings)  # fmt: skip
def command(config: Config) -> None:
    """Watch live packs.

    Samples come from packwatch/<pack>/samples on the broker, from a CAN bus or from a BMS bridge. Results go
    to MQTT, to the page and to InfluxDB. Without --broker it starts a broker of its own, on loopback.

    \b
      packwatch run --cell lfp --capacity-ah 280
      packwatch run --broker mqtt://localhost:1883 --influx-url http://localhost:8086
    """
    from gateway.roles.services import run_service

    serve(run_service(config))


def serve(service: "Process") -> None:
    """Run until SIGTERM or Ctrl-C, and tell the terminal and systemd how it goes."""
    log_to_stderr(service.config.log_level)
    started = stopping = False

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal stopping
        was_stopping, stopping = stopping, True
        if not (started or was_stopping):
            raise SystemExit(0)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    with service:
        started, announced = True, False
        gc.freeze()  # a full collection would walk all of numba's objects, and hold an alert up for 0.1 s
        systemd.notify("READY=1")
        interval_s, fed_s = systemd.watchdog_interval_s(), time.monotonic()
        while service.running and not stopping:
            if service.connected and not announced:
                announced = True
                click.echo(service.ready_line())
            if time.monotonic() - fed_s >= interval_s > service.idle_s:
                fed_s = time.monotonic()
                systemd.notify(f"WATCHDOG=1\nSTATUS={' '.join(service.problems()) or 'Healthy.'}")
            time.sleep(POLL_S if announced else POLL_S / 10)
        systemd.notify("STOPPING=1")
