"""The forwarded message, as docs/topics.md describes it."""

import gzip
import secrets
import zlib
from collections.abc import Callable, Iterable
from typing import Any

from gateway.errors import InputError
from gateway.wire.events import Event
from gateway.wire.results import Result, alert_json, encode, event_json, report_json
from pack_manager.report import Alert, PackReport

UNPACKED_BYTES = 16_000_000
MOST_LINES = 10_000
"""A gateway takes so little from its outbox at a time that it stays below both."""
NO_RESULTS = "it holds no results"
"""Why a hub refuses an empty message. `check` sends one, and so learns that it would take a full one."""
_JSON: dict[type, Callable[[str, Any], dict[str, Any]]] = {
    PackReport: report_json,
    Alert: alert_json,
    Event: event_json,
}
FORWARDED = tuple(_JSON)
"""From these, the hub works out its own notices and daily record."""


def encode_forwarded(pack: str, results: Iterable[Result]) -> bytes:
    """The same results always give the same bytes."""
    lines = (_JSON[type(result)](pack, result) for result in results)
    return gzip.compress(b"".join(encode(line) + b"\n" for line in lines), mtime=0)


def empty_forwarded() -> bytes:
    """No two are alike, so that an answer about one is not taken for another's."""
    return gzip.compress(b"", mtime=secrets.randbits(32))


def forwarded_lines(payload: bytes) -> list[bytes]:
    """Raises `InputError`."""
    unpacker = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    try:
        text = unpacker.decompress(payload, UNPACKED_BYTES)
    except zlib.error:
        raise InputError("forwarded results must be JSON lines in gzip") from None
    if not unpacker.eof or unpacker.unused_data:
        raise InputError(
            f"forwarded results must be one whole gzip stream of {UNPACKED_BYTES:,} bytes at most"
        )
    if text.count(b"\n") > MOST_LINES:
        raise InputError(f"a message may hold {MOST_LINES:,} forwarded results at most")
    return [line for line in text.split(b"\n") if line]
