"""How the service is split: agents and their manager, gateways and their hub."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, field_validator

from gateway.config.addresses import check_broker_url
from gateway.config.login import LoginSection
from gateway.config.section import Section


class RoleSettings(Section):
    """How a pack is split between agents."""

    cells: Annotated[str | None, Field(json_schema_extra={"metavar": "FIRST-LAST"})] = None
    """The cells that this agent runs, as in 1-12, or 7 for one."""
    agent_wait_s: float = Field(default=15, gt=0, le=3600)
    """How long the manager holds a sample for an agent that has not sent it, before it goes on without."""

    @field_validator("cells", mode="before")
    @classmethod
    def _cells_are_a_range(cls, cells: object) -> str | None:
        if cells is None:
            return None
        first, dash, last = str(cells).partition("-")
        ends = [
            int(end) if end.isdecimal() and len(end) < 9 else 0 for end in (first, last if dash else first)
        ]
        if not 1 <= ends[0] <= ends[1]:
            raise ValueError("must look like 1-12, or 7 for one cell; cells count from 1")
        return f"{ends[0]}-{ends[1]}"

    @property
    def cell_range(self) -> tuple[int, int] | None:
        """The first and the last, counted from 1."""
        first, _, last = (self.cells or "").partition("-")
        return (int(first), int(last)) if self.cells else None


class ForwardSettings(LoginSection):
    """How to reach the hub."""

    forward_to: Annotated[str | None, Field(json_schema_extra={"metavar": "URL"})] = None
    """The broker of a central manager that is to get every report and alert, as in mqtts://host:8883."""
    forward_interval_s: float = Field(default=60, ge=0, le=86400)
    """How long reports are gathered into one message. Longer saves bytes. Alerts never wait."""
    forward_username: Annotated[str | None, Field(json_schema_extra={"metavar": "NAME"})] = None
    """The user to log in as there."""
    forward_password_file: Path | None = None
    """A file with that user's password. Or set PACKWATCH_FORWARD_PASSWORD."""
    forward_ca_file: Path | None = None
    """The certificate authority to trust there, in place of the system's."""
    forward_cert_file: Path | None = None
    """A client certificate, in PEM."""
    forward_key_file: Path | None = None
    """Its private key, unless the certificate's file holds it. PACKWATCH_FORWARD_KEY_PASSWORD unlocks it."""

    @field_validator("forward_to")
    @classmethod
    def _hub_is_usable(cls, url: str | None) -> str | None:
        return url if url is None else check_broker_url(url, "forward")
