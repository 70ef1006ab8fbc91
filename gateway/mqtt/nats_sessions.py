"""Makes the embedded nats-server deliver in order, by adjusting the consumers behind its MQTT sessions.

Left alone, it delivers a message out of order, and only after `ack_wait`, in two cases: when a client returns
without having acknowledged it, and when a session's subscriptions together overrun the session's window.
A few requests in NATS's text protocol mend both, which is too little to need a client library.
"""

import json
import logging
import socket
from collections import Counter
from io import BufferedRWPair
from typing import Any

from gateway.errors import ServiceError

log = logging.getLogger(__name__)

STREAM = "$MQTT_msgs"
WINDOW = 1024
"""The unacknowledged messages that a session may have."""
TIMEOUT_S = 10.0


def order_sessions(port: int, user: str, password: str, rewind: bool) -> None:
    """Share each session's window among its subscriptions; `rewind` also resends all that is unacknowledged.

    Raises `OSError` while the server is not ready.
    """
    with socket.create_connection(("127.0.0.1", port), TIMEOUT_S) as link, link.makefile("rwb") as server:
        hello = json.dumps({"user": user, "pass": password, "verbose": False})
        server.write(f"CONNECT {hello}\r\nSUB answer 1\r\n".encode())
        consumers = _ask(server, f"LIST.{STREAM}").get("consumers") or ()
        configs = {consumer["name"]: consumer["config"] for consumer in consumers}
        subscriptions = Counter(map(_session, configs))
        for name, config in configs.items():
            quota = WINDOW // subscriptions[_session(name)]
            if config["max_ack_pending"] > quota:
                update = {"stream_name": STREAM, "config": config | {"max_ack_pending": quota}}
                _ask(server, f"CREATE.{STREAM}.{name}", json.dumps(update | {"action": "update"}))
            if rewind:
                _ask(server, f"RESET.{STREAM}.{name}")


def _session(consumer: str) -> str:
    return consumer.partition("_")[0]


def _ask(server: BufferedRWPair, request: str, body: str = "") -> dict[str, Any]:
    server.write(f"PUB $JS.API.CONSUMER.{request} answer {len(body)}\r\n{body}\r\n".encode())
    server.flush()
    try:
        line = next(line for line in server if line.startswith(b"MSG "))
        answer: dict[str, Any] = json.loads(server.read(int(line.split()[-1])))
    except StopIteration:
        raise ConnectionError("the server hung up") from None
    except TimeoutError:
        raise ServiceError("The embedded broker does not answer. Is nats-server older than 2.15?") from None
    if "error" in answer and not request.startswith("LIST"):  # before the first client there is no stream
        log.warning("The embedded broker may deliver out of order: %s.", answer["error"].get("description"))
    return answer
