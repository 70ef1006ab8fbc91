"""How to reach a NATS JetStream cluster."""

from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from gateway.config.addresses import check_url
from gateway.config.login import LoginSection


class FleetSettings(LoginSection):
    """How to reach a NATS JetStream cluster."""

    nats: Annotated[tuple[str, ...], Field(json_schema_extra={"metavar": "URL"})] = ()
    """The cluster's nodes, as in tls://nats-1:4222, or nats://localhost:4222 without TLS. Name them all."""
    nats_username: Annotated[str | None, Field(json_schema_extra={"metavar": "NAME"})] = None
    """The user to log in as there."""
    nats_password_file: Path | None = None
    """A file with that user's password. Or set PACKWATCH_NATS_PASSWORD."""
    nats_ca_file: Path | None = None
    """The certificate authority to trust there, in place of the system's."""
    nats_cert_file: Path | None = None
    """A client certificate, in PEM."""
    nats_key_file: Path | None = None
    """Its private key, unless the certificate's file holds it. PACKWATCH_NATS_KEY_PASSWORD unlocks it."""
    nats_checkpoint_s: float = Field(default=30, gt=0)
    """How often a worker saves each pack. Whoever takes over works through the samples since then."""
    nats_retention_h: float = Field(default=24, ge=0.1, le=87600)
    """How long the cluster keeps samples, and so the longest outage that loses none. It counts only when the
    first worker creates the streams."""

    @field_validator("nats", mode="before")
    @classmethod
    def _commas_separate_nodes(cls, given: object) -> object:
        urls = [given] if isinstance(given, str) else given
        if isinstance(urls, list | tuple) and all(isinstance(url, str) for url in urls):
            return [part.strip() for url in urls for part in url.split(",")]
        return given

    @field_validator("nats")
    @classmethod
    def _nodes_are_usable(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        example = "tls://nats-1:4222, or nats://localhost:4222 without TLS"
        for url in urls:
            check_url(url, ("nats", "tls"), example, "nats")
        if len({urlsplit(url).scheme for url in urls}) > 1:
            raise ValueError("must use tls:// for all nodes or for none")
        return urls
