"""The wiring of `run`, `manager` and `agent`. All three may be given the same config."""

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.mqtt.client import LOCAL_BROKER
from gateway.pack.stages import AGENTS_ONLY, MANAGER_ONLY, WHOLE
from gateway.service.loop import AlertHook
from gateway.service.service import Role, Service
from gateway.sinks.announcer import Announcer
from gateway.sinks.destination import Destination
from gateway.sinks.estimates import EstimatePublisher
from gateway.sinks.influx import InfluxWriter
from gateway.sinks.notifier import notifiers
from gateway.sinks.uplink import Uplink


def run_service(config: Config, on_alert: AlertHook | None = None) -> Service:
    sources = config.named_packs()
    if (config.can_channel or config.bridge) and not sources:
        raise ConfigError("A CAN bus or a bridge needs the id of its pack: add --pack, as in --pack car.")
    return Service(config, Role("+", sources, WHOLE, Announcer, _destinations(config)), on_alert)


def manager_service(config: Config) -> Service:
    """It is fed by agents, and as a hub by the gateways that forward their results."""
    return Service(config, Role("+", {}, MANAGER_ONLY, Announcer, _destinations(config)))


def agent_service(config: Config) -> Service:
    if (pack := config.only_pack()) is None:
        raise ConfigError("Say which pack the agent belongs to, as in --pack car.")
    if config.cell_range is None:
        raise ConfigError("Say which cells the agent runs, as in --cells 1-12.")
    settings = config.for_pack(pack)
    series = settings.cells_in_series
    if config.cell_range[1] > (series or config.max_cells):
        limit = f"--layout says {series}" if series else f"--max-cells is {config.max_cells}"
        raise ConfigError(f"--cells goes up to cell {config.cell_range[1]}, and {limit}.")
    own = {
        "pack": pack,
        "packs": {pack: settings},
        "broker": config.broker or LOCAL_BROKER,
        "client_id": config.client_id and f"{config.client_id}-{pack}-{config.cells}",
        "state_dir": config.state_dir / "agents" / f"{pack}.{config.cells}",
        "http_port": config.http_port if "http_port" in config.model_fields_set else 0,
        "max_packs": 0,
    }
    role = Role(pack, {pack: settings}, AGENTS_ONLY, EstimatePublisher, {}, token_dir=config.state_dir)
    return Service(config.model_copy(update=own), role)


def _destinations(config: Config) -> dict[str, Destination]:
    """The names are stored with the outboxes, and label the metrics."""
    destinations: dict[str, Destination] = {}
    if config.influx_url:
        destinations["influx"] = InfluxWriter(config)
    if config.forward_to:
        destinations["centre"] = Uplink(config)
    return destinations | notifiers(config)
