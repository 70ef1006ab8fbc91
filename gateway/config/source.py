"""Where a pack's live data comes from, when not from its own topics."""

from gateway.config.section import Section


class SourceSettings(Section):
    """Where a pack's live data comes from, when not from its own topics."""
