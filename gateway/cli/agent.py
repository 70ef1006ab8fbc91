"""`packwatch agent`"""

import click

from gateway.cli.options import config_options
from gateway.cli.run import serve
from gateway.config.broker import BrokerSettings
from gateway.config.log import MappingSettings
from gateway.config.model import Config
from gateway.config.pack import PackSettings
from gateway.config.source import SourceSettings
from gateway.config.web import WebSettings


@click.command("agent")
@config_options("pack", "cells", PackSettings, BrokerSettings, "client_id", "broker_ack_wait_s",
    SourceSettings, "dbc", MappingSettings, "state_dir", "commit_interval_s", "checkpoint_interval_s",
    "max_cells", "max_message_mb", WebSettings, "log_level")  # fmt: skip
def command(config: Config) -> None:
    """Run only the agents of some cells, and publish their estimates for `packwatch manager`.

    It reads the pack as `packwatch run` does: from the broker, a CAN bus or a BMS bridge. Without --broker it
    uses the one on this machine, such as the manager's. Its state goes into a folder of its own under
    --state-dir, and without --http-port it serves /healthz and /metrics on any free port.

    \b
      packwatch agent --pack car --cells 1-12 --layout 41s2p
      packwatch agent --pack car --cells 13 --dbc car.dbc --can-channel can0
    """
    from gateway.roles.services import agent_service

    serve(agent_service(config))
