"""What the service accepts."""

from gateway.config.section import Section


class ServiceSettings(Section):
    """What the service accepts."""
