"""The topics, as docs/topics.md lists them."""

import re

from gateway.config.section import PACK_ID_PATTERN

ROOT = "packwatch"

# Under packwatch/<pack>/: what comes in, then what goes out.
SAMPLES = "samples"
CELL_SAMPLES = "cells/+/samples"
AGENT_ESTIMATES = "agents/+/estimates"
FORWARDED = "forwarded"
PROGRESS_REQUEST = "progress/request"
COMMAND = "command"
STATE = "state"
ESTIMATES = "estimates"
ALERTS = "alerts"
OPEN_ALERTS = "alerts/open"
STATUS = "status"
PROGRESS = "progress"
EVENTS = "events"
ANSWER = "answer"
CALIBRATION = "calibration"

_PACK_ID = re.compile(PACK_ID_PATTERN)


def of(pack: str, leaf: str) -> str:
    """A pack's topic; with `+` for the pack, a filter for all packs."""
    return f"{ROOT}/{pack}/{leaf}"


def subject_of(pack: str, leaf: str) -> str:
    """The topic as NATS spells it."""
    return of(pack, leaf).replace("/", ".")


def service_status(client_id: str) -> str:
    """No pack id starts with an underscore, so this is no pack's topic."""
    return f"{ROOT}/_service/{client_id}/{STATUS}"


def parse(topic: str) -> tuple[str, str] | None:
    """The pack and the leaf, or None for a topic that is not ours. The pack's id is not checked."""
    parts = topic.split("/", 2)
    return (parts[1], parts[2]) if len(parts) == 3 and parts[0] == ROOT else None


def filter_of(leaf: str) -> str:
    """The leaf as it is listed above, with `+` for the cells that it names."""
    if "/" not in leaf:
        return leaf
    levels = leaf.split("/")
    return f"{levels[0]}/+/{levels[2]}" if len(levels) == 3 else leaf


def is_pack_id(text: str) -> bool:
    return _PACK_ID.fullmatch(text) is not None
