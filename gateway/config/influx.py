"""How to reach InfluxDB."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, field_validator

from gateway.config.addresses import check_http_url
from gateway.config.section import Section


class InfluxSettings(Section):
    """How to reach InfluxDB 1.x, 2.x or 3."""

    influx_url: Annotated[str | None, Field(json_schema_extra={"metavar": "URL"})] = None
    """InfluxDB's address, as in http://localhost:8086. Without it, results stay in the state directory."""
    influx_database: str = Field(default="packwatch", min_length=1, json_schema_extra={"metavar": "NAME"})
    """The database, or in 2.x the bucket. A missing 1.x database is created."""
    influx_org: Annotated[str | None, Field(json_schema_extra={"metavar": "NAME"})] = None
    """The organization, for 2.x."""
    influx_token_file: Path | None = None
    """A file with the API token, for 2.x and 3. Or set PACKWATCH_INFLUX_TOKEN."""
    influx_username: Annotated[str | None, Field(json_schema_extra={"metavar": "NAME"})] = None
    """The user, for 1.x."""
    influx_password_file: Path | None = None
    """A file with that user's password. Or set PACKWATCH_INFLUX_PASSWORD."""
    influx_ca_file: Path | None = None
    """The certificate authority to trust for https, in place of the system's."""
    influx_timeout_s: float = Field(default=30, gt=0)
    """How long to wait for InfluxDB before trying again later."""

    @field_validator("influx_url")
    @classmethod
    def _url_is_usable(cls, url: str | None) -> str | None:
        return url if url is None else check_http_url(url, "http://localhost:8086")
