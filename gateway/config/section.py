"""The base of every settings section."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, StringConstraints

PACK_ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
"""Safe as it stands in MQTT topics, NATS subjects, line protocol, paths, HTML and spreadsheets."""
PackId = Annotated[str, StringConstraints(pattern=PACK_ID_PATTERN)]


class Section(BaseModel):
    """A group of keys. A field's docstring is its help text, in `--help` and in the config reference.

    A field that is itself a table has no flag. A relative `Path` in a file is taken from that file's folder.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False, defer_build=True
    )
