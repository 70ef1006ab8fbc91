"""How to reach the MQTT broker."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, field_validator

from gateway.config.addresses import check_broker_url
from gateway.config.login import LoginSection
from gateway.config.section import PackId, Section


class BrokerSettings(LoginSection):
    """How to reach the MQTT broker."""

    broker: Annotated[str | None, Field(json_schema_extra={"metavar": "URL"})] = None
    """The broker, as in mqtt://localhost:1883, or mqtts://host:8883 for TLS. Without it, the embedded one."""
    broker_username: Annotated[str | None, Field(json_schema_extra={"metavar": "NAME"})] = None
    """The user to log in as. The embedded broker demands this login of every client."""
    broker_password_file: Path | None = None
    """A file with that user's password. Or set PACKWATCH_BROKER_PASSWORD."""
    broker_ca_file: Path | None = None
    """The certificate authority to trust for mqtts, in place of the system's."""
    broker_cert_file: Path | None = None
    """A client certificate, in PEM."""
    broker_key_file: Path | None = None
    """Its private key, unless the certificate's file holds it. PACKWATCH_BROKER_KEY_PASSWORD unlocks it."""

    @field_validator("broker")
    @classmethod
    def _broker_is_usable(cls, url: str | None) -> str | None:
        return url if url is None else check_broker_url(url, "broker")


class SessionSettings(Section):
    """The service's session with its broker, and the embedded broker."""

    client_id: Annotated[PackId | None, Field(json_schema_extra={"metavar": "ID"})] = None
    """The name under which the broker queues samples while the service is down. No two services may share
    one. Without it, one is made up and kept in the state directory."""
    broker_ack_wait_s: float = Field(default=0, ge=0, le=3600)
    """For a nats-server of your own: its mqtt ack_wait. At each start the service waits so long before it
    connects, because until then that broker redelivers out of order."""
    embedded_host: str = Field(default="127.0.0.1", min_length=1, json_schema_extra={"metavar": "ADDRESS"})
    """Where the embedded broker listens. Anything but loopback needs broker_username and a password."""
    embedded_port: int = Field(default=1883, ge=0, le=65535)
    """The embedded broker's port; 0 takes any free one."""
    embedded_sync: bool = True
    """Whether the embedded broker has each message on disk before it acknowledges it. Off spares an SD card,
    and a power cut then loses what the service had not yet committed."""
    embedded_limit_mb: int = Field(default=1024, ge=16)
    """Disk space for messages that wait in the embedded broker."""
