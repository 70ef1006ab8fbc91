"""Settings that are valid, and yet will not do what their user expects."""

import os
from collections.abc import Iterator

from gateway.config.model import Config
from gateway.config.web import PASSWORD_VARIABLE

NOT_FOR_SAMPLES = (
    "logs, CAN buses and bridges are read so, but this service has only sample topics. There, send amperes "
    "that are positive when charging, volts and °C."
)


def idle_mapping_keys(config: Config) -> list[str]:
    """Those that say how to read values, where no pack has a source that they could be about."""
    packs = [config, *config.packs.values()]
    if any(pack.bridge or pack.can_channel for pack in packs):
        return []
    keys = ("current_positive", "unit", "scale", "offset")
    return [key for key in keys if any(getattr(pack, key) not in (None, "charge", {}) for pack in packs)]


def setup_warnings(config: Config) -> Iterator[str]:
    if config.home_assistant and not config.broker:
        yield (
            "Home Assistant is dropping MQTT 3.1.1, which is all that the embedded broker speaks. "
            "Name Home Assistant's own broker with --broker."
        )
    if keys := idle_mapping_keys(config):
        yield f"{' and '.join(keys)}: {NOT_FOR_SAMPLES}"
    if os.environ.get("PACKWATCH_CONTAINER"):
        unreachable = (
            "listens on the container's loopback, where a published port does not lead. To reach it, give"
        )
        if "http_host" not in config.model_fields_set:
            yield f"The page {unreachable} --http-host 0.0.0.0 and {PASSWORD_VARIABLE}."
        if not config.broker and "embedded_host" not in config.model_fields_set:
            login = f"--broker-username and {config.login('broker').variable()}"
            yield f"The embedded broker {unreachable} --embedded-host 0.0.0.0, {login}."
