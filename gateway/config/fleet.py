"""How to reach a NATS JetStream cluster."""

from gateway.config.section import Section


class FleetSettings(Section):
    """How to reach a NATS JetStream cluster."""
