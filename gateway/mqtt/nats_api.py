"""Requests to the embedded nats-server about its MQTT messages. They are too few to need a client library."""

import base64
import json
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedRWPair
from typing import Any

from gateway.errors import ServiceError

STREAM = "$MQTT_msgs"
NO_SUCH_MESSAGE = 10037
TIMEOUT_S = 10.0
Answer = dict[str, Any]


class RefusedError(ServiceError):
    """The server has answered a request with an error."""


class JetStream:
    """Raises `OSError` while the server is not ready."""

    def __init__(self, server: BufferedRWPair) -> None:
        self._server = server

    def consumers(self) -> dict[str, Answer]:
        """One stands behind each QoS 1 subscription. Its name begins with its session's hash and a `_`."""
        found: dict[str, Answer] = {}
        # Before the first client there is no stream, and so an error.
        while page := self._ask(f"CONSUMER.LIST.{STREAM}", {"offset": len(found)}).get("consumers"):
            found |= {consumer["name"]: consumer for consumer in page}
        return found

    def consumers_of(self, session: str) -> set[str]:
        """The names that the session's own record has, by its hash."""
        request, body = "STREAM.MSG.GET.$MQTT_sess", {"last_by_subj": f"$MQTT.sess.{session}"}
        if "message" not in (answer := self._demand(request, body, NO_SUCH_MESSAGE)):
            return set()
        configs = json.loads(base64.b64decode(answer["message"]["data"])).get("cons") or {}
        return {config["durable_name"] for config in configs.values()}

    def next_message(self, subjects: str, after: int) -> int | None:
        """The sequence number of the first that matches a filter."""
        body = {"seq": after + 1, "next_by_subj": subjects}
        message = self._demand(f"STREAM.MSG.GET.{STREAM}", body, NO_SUCH_MESSAGE).get("message")
        return int(message["seq"]) if message else None

    def consumer(self, verb: str, name: str, **body: Any) -> Answer:
        return self._demand(f"CONSUMER.{verb}.{STREAM}.{name}", body)

    def stream(self, verb: str, **body: Any) -> Answer:
        return self._demand(f"STREAM.{verb}.{STREAM}", body)

    def _demand(self, request: str, body: Answer, harmless: int | None = None) -> Answer:
        if "error" in (answer := self._ask(request, body)) and answer["error"].get("err_code", 0) != harmless:
            raise RefusedError(f"{answer['error'].get('description')}, in answer to {request}")
        return answer

    def _ask(self, request: str, body: Answer) -> Answer:
        server, text = self._server, json.dumps(body) if body else ""
        server.write(f"PUB $JS.API.{request} answer {len(text)}\r\n{text}\r\n".encode())
        server.flush()
        try:
            line = next(line for line in server if line.startswith(b"MSG "))
            answer: Answer = json.loads(server.read(int(line.split()[-1])))
        except StopIteration:
            raise ConnectionError("the server hung up") from None
        except TimeoutError:
            raise ServiceError(
                "The embedded broker does not answer. Is nats-server older than 2.15?"
            ) from None
        return answer


@contextmanager
def jetstream(port: int, user: str, password: str) -> Iterator[JetStream]:
    with socket.create_connection(("127.0.0.1", port), TIMEOUT_S) as link, link.makefile("rwb") as server:
        hello = json.dumps({"user": user, "pass": password, "verbose": False})
        server.write(f"CONNECT {hello}\r\nSUB answer 1\r\n".encode())
        yield JetStream(server)
