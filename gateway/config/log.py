"""How to read a source's columns or signals."""

from gateway.config.section import Section


class LogSettings(Section):
    """How to read a source's columns or signals."""
