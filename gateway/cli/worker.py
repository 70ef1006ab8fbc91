"""`packwatch worker`"""

import click

from gateway.cli.options import config_options
from gateway.cli.run import serve
from gateway.config.fleet import FleetSettings
from gateway.config.influx import InfluxSettings
from gateway.config.model import Config
from gateway.config.pack import PackSettings
from gateway.config.web import WebSettings
from gateway.extras import needs_extra


@click.command("worker")
@config_options(FleetSettings, PackSettings, InfluxSettings, "store_interval_s", "max_packs", "max_cells",
    "max_message_mb", WebSettings, "log_level")  # fmt: skip
def command(config: Config) -> None:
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

    serve(Worker(config))
