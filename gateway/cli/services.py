"""The commands that run until they are stopped: `run`, `agent`, `manager` and `worker`."""

import gc
import signal
import time
from types import FrameType
from typing import TYPE_CHECKING

import click

from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.options import config_options
from gateway.config.broker import BrokerSettings
from gateway.config.commands import CommandSettings
from gateway.config.fleet import FleetSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import CAN_KEYS, MappingSettings
from gateway.config.model import Config
from gateway.config.notify import NotifySettings, SilentPackSettings
from gateway.config.pack import PackSettings
from gateway.config.roles import ForwardSettings
from gateway.config.service import ServiceSettings
from gateway.config.source import SourceSettings
from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings
from gateway.errors import ConfigError
from gateway.extras import needs_extra
from gateway.service import systemd
from gateway.service.log_lines import log_to_stderr
from gateway.service.setup_warnings import NOT_FOR_SAMPLES, idle_mapping_keys

if TYPE_CHECKING:
    from gateway.service.process import Process

YOUNG_OBJECTS = 20_000
"""Between collections. Python's 700 would walk each batch of messages, which is freed without that."""
POLL_S = 0.2
OPERATING = (CommandSettings, NotifySettings, SilentPackSettings)
PACK = ("cell", "capacity_ah", "layout")
SOURCE = ("pack", "broker", "bridge", "dbc", "can_channel")
OUTPUTS = ("influx_url", "home_assistant", "notify_file", "http_port", "state_dir")


@click.command(cls=GroupedCommand, common=(*PACK, *SOURCE, *OUTPUTS))
@config_options(PackSettings, BrokerSettings, InfluxSettings, StoreSettings, WebSettings, ServiceSettings,
    "pack", SourceSettings, *CAN_KEYS, MappingSettings, ForwardSettings, *OPERATING)  # fmt: skip
def run(config: Config) -> None:
    """Watch live packs.

    Samples come from packwatch/<pack>/samples on the broker, from a CAN bus or from a BMS bridge. Results go
    to MQTT, to the page and to InfluxDB. Without --broker it starts a broker of its own, on loopback.

    \b
      packwatch run --config packwatch.toml
      packwatch run --broker mqtt://localhost:1883 --capacity-ah 280
    """
    from gateway.roles.services import run_service

    _refuse_idle_flags(config)
    _serve(run_service(config))


@click.command(cls=GroupedCommand, common=("cells", *PACK, *SOURCE))
@config_options("pack", "cells", PackSettings, BrokerSettings, "client_id", "broker_ack_wait_s",
    SourceSettings, *CAN_KEYS, MappingSettings, "state_dir", "commit_interval_s", "checkpoint_interval_s",
    "max_cells", "max_message_mb", WebSettings, "log_level", CommandSettings)  # fmt: skip
def agent(config: Config) -> None:
    """Run only the agents of some cells, and publish their estimates for `packwatch manager`.

    It reads the pack as `packwatch run` does: from the broker, a CAN bus or a BMS bridge. Without --broker it
    uses the one on this machine, such as the manager's. Its state goes into a folder of its own under
    --state-dir, and without --http-port it serves /healthz and /metrics on any free port.

    \b
      packwatch agent --pack car --cells 1-12 --layout 41s2p
      packwatch agent --pack car --cells 13 --dbc car.dbc --can-channel can0
    """
    from gateway.roles.services import agent_service

    _refuse_idle_flags(config)
    _serve(agent_service(config))


@click.command(cls=GroupedCommand, common=(*PACK, "broker", *OUTPUTS))
@config_options("cell", "capacity_ah", "parallel", "layout", "agent_wait_s", BrokerSettings, InfluxSettings,
    ForwardSettings, StoreSettings, WebSettings, ServiceSettings, *OPERATING)  # fmt: skip
def manager(config: Config) -> None:
    """Collect the agents' estimates, diagnose and store. Also the hub for gateways that forward.

    Give it the same cell and layout as its agents; a hub needs neither. Results go to MQTT, to the page
    and to InfluxDB, as those of `packwatch run` do. Without --broker it starts a broker of its own.

    \b
      packwatch manager --layout 41s2p --broker mqtt://localhost:1883
      packwatch manager --broker mqtts://hub:8883 --influx-url http://localhost:8086
    """
    from gateway.roles.services import manager_service

    _serve(manager_service(config))


@click.command(cls=GroupedCommand, common=("nats", "nats_username", *PACK, *OUTPUTS))
@config_options(FleetSettings, PackSettings, InfluxSettings, "store_interval_s", "max_packs", "max_cells",
    "max_message_mb", WebSettings, "log_level", *OPERATING)  # fmt: skip
def worker(config: Config) -> None:
    """Take a share of a fleet from a NATS JetStream cluster.

    The cluster runs the config in deploy/nats, and gateways publish plain MQTT to it. Start any number of
    workers with the same settings: they share the partitions, take over from each other and keep nothing on
    disk. Results go to InfluxDB, and alerts also to MQTT. --max-packs counts for each partition, and the HTTP
    port serves only /healthz and /metrics.

    \b
      packwatch worker --nats tls://nats-1,tls://nats-2,tls://nats-3 --nats-username worker \\
                       --influx-url http://influxdb:8086
    """
    with needs_extra("fleet", "packwatch worker"):
        from gateway.roles.fleet.worker import Worker

    _serve(Worker(config))


def _refuse_idle_flags(config: Config) -> None:
    """The same keys in a file get only a warning, since `replay` and `analyze` may share it."""
    given = click.get_current_context().params
    if flags := [f"--{key.replace('_', '-')}" for key in idle_mapping_keys(config) if given[key]]:
        raise ConfigError(f"{' and '.join(flags)}: {NOT_FOR_SAMPLES}")


def _serve(service: "Process") -> None:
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
        gc.set_threshold(YOUNG_OBJECTS)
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
