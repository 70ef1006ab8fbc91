"""How to reach the MQTT broker."""

from gateway.config.section import Section


class BrokerSettings(Section):
    """How to reach the MQTT broker."""
