"""`packwatch manager`"""

import click

from gateway.cli.options import config_options
from gateway.cli.run import serve
from gateway.config.broker import BrokerSettings
from gateway.config.influx import InfluxSettings
from gateway.config.model import Config
from gateway.config.roles import ForwardSettings
from gateway.config.service import ServiceSettings
from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings


@click.command("manager")
@config_options("cell", "capacity_ah", "parallel", "layout", "agent_wait_s", BrokerSettings, InfluxSettings,
    ForwardSettings, StoreSettings, WebSettings, ServiceSettings)  # fmt: skip
def command(config: Config) -> None:
    """Collect the agents' estimates, diagnose and store. Also the hub for gateways that forward.

    Give it the same cell and layout as its agents; a hub needs neither. Results go to MQTT, to the page
    and to InfluxDB, as those of `packwatch run` do. Without --broker it starts a broker of its own.

    \b
      packwatch manager --layout 41s2p --broker mqtt://localhost:1883
      packwatch manager --broker mqtts://hub:8883 --influx-url http://localhost:8086
    """
    from gateway.roles.services import manager_service

    serve(manager_service(config))
