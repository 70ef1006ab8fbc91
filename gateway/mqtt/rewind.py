"""Makes the embedded nats-server redeliver in order.

Left alone, it sends a returning client the new messages first, and those that were never acknowledged only
after `ack_wait`, when they would be late. Resetting the consumers behind the MQTT sessions puts them first.
Two requests in NATS's text protocol do that, which is too little to need a client library.
"""

import json
import logging
import socket
from io import BufferedRWPair
from typing import Any

log = logging.getLogger(__name__)

STREAM = "$MQTT_msgs"
TIMEOUT_S = 10.0


def rewind_sessions(port: int, user: str, password: str) -> None:
    """Raises `OSError` while the server is not ready."""
    with socket.create_connection(("127.0.0.1", port), TIMEOUT_S) as link, link.makefile("rwb") as server:
        hello = json.dumps({"user": user, "pass": password, "verbose": False})
        server.write(f"CONNECT {hello}\r\nSUB answer 1\r\n".encode())
        for consumer in _ask(server, f"$JS.API.CONSUMER.NAMES.{STREAM}").get("consumers") or ():
            if error := _ask(server, f"$JS.API.CONSUMER.RESET.{STREAM}.{consumer}").get("error"):
                log.warning("The embedded broker may redeliver out of order: %s.", error.get("description"))


def _ask(server: BufferedRWPair, subject: str) -> dict[str, Any]:
    server.write(f"PUB {subject} answer 0\r\n\r\n".encode())
    server.flush()
    try:
        for line in server:
            if line.startswith(b"MSG "):
                return dict(json.loads(server.read(int(line.split()[-1]))))
    except TimeoutError:
        return {"error": {"description": "this nats-server is too old to reset a consumer"}}
    raise ConnectionError("the server hung up")
