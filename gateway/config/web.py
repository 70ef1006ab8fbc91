"""Where the page is served."""

from gateway.config.section import Section


class WebSettings(Section):
    """Where the page is served."""
