"""What is kept on disk."""

from gateway.config.section import Section


class StoreSettings(Section):
    """What is kept on disk."""
