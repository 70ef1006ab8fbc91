"""Where the page is served."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from gateway.config.section import Section

PASSWORD_VARIABLE = "PACKWATCH_HTTP_PASSWORD"


class WebSettings(Section):
    """Where the page is served."""

    http_port: int = Field(default=8080, ge=0, le=65535)
    """The port of the page, the JSON API, /healthz and /metrics. 0 takes any free one."""
    http_host: str = Field(default="127.0.0.1", min_length=1, json_schema_extra={"metavar": "ADDRESS"})
    """The address to listen on. Any but loopback needs a password."""
    http_user: str = Field(default="packwatch", min_length=1, json_schema_extra={"metavar": "NAME"})
    """The user name that goes with the page's password."""
    http_password_file: Path | None = None
    """A file with the page's password. Or set PACKWATCH_HTTP_PASSWORD."""
    http_allowed_hosts: Annotated[tuple[str, ...], Field(json_schema_extra={"metavar": "NAME"})] = ()
    """Names by which browsers may ask for the page, besides IP addresses, localhost and this machine's."""
