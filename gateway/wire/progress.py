"""The progress message, as docs/topics.md describes it: what a service has committed of one pack."""

from pydantic import BaseModel

VERSION = 1


class Refused(BaseModel):
    message: int
    """Its CRC-32."""
    reason: str


class Progress(BaseModel):
    version: int = VERSION
    type: str = "progress"
    pack: str = ""
    time: float | None
    samples: dict[str, int]
    last_message: int | None
    undelivered: int = 0
    """Results of all packs that wait for InfluxDB."""
    refused: Refused | None
