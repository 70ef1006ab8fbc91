"""The forwarded message, as docs/distributed.md describes it."""

import gzip
import zlib
from collections.abc import Iterable

from gateway.errors import InputError
from gateway.wire.results import Result, alert_json, encode, report_json
from pack_manager.report import Alert

UNPACKED_BYTES = 16_000_000
MOST_LINES = 10_000
"""A gateway takes so little from its outbox at a time that it stays below both."""


def encode_forwarded(pack: str, results: Iterable[Result]) -> bytes:
    """The same results always give the same bytes."""
    lines = (alert_json(pack, one) if isinstance(one, Alert) else report_json(pack, one) for one in results)
    return gzip.compress(b"".join(encode(line) + b"\n" for line in lines), mtime=0)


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
