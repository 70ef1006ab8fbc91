"""How to reach InfluxDB."""

from gateway.config.section import Section


class InfluxSettings(Section):
    """How to reach InfluxDB."""
