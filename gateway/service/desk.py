"""Hands the page's commands to the loop, as if they had come from the broker, and waits for the answers."""

import time
from collections import deque
from concurrent.futures import Future

from gateway.errors import ServiceError
from gateway.mqtt.client import Connection
from gateway.wire import topics
from gateway.wire.commands import Answer, Request, encode_command, new_command
from gateway.wire.message import Message

ANSWER_S = 30.0


class Desk:
    """`submit` is for the page's threads, and the rest for the loop's."""

    connection: Connection

    def __init__(self, token: str) -> None:
        self.token = token
        self._queue: deque[Message] = deque()
        self._waiting: dict[str, Future[Answer]] = {}

    def submit(self, pack: str, request: Request) -> Answer:
        """Returns once the command is on disk, or is refused."""
        connection, now_s = self.connection, time.time()
        if request.action in ("forget", "rename") and not connection.connected:
            raise ServiceError(
                "The broker is away, so the pack's retained topics would stay. Try again later."
            )
        command = new_command(pack, request, now_s)
        message = Message(topics.of(pack, topics.COMMAND), encode_command(command, self.token), now_s)
        waiting = self._waiting[command.id] = Future()
        self._queue.append(message)
        connection.wake()
        try:
            answer = waiting.result(ANSWER_S)
        except TimeoutError:
            raise ServiceError("The service is busy. It will still carry the command out.") from None
        finally:
            del self._waiting[command.id]
        if answer.ok and request.action == "replaced":  # for the pack's agents, if it has separate ones
            connection.publish(message.topic, message.payload)
        return answer

    def take(self) -> list[Message]:
        return [self._queue.popleft() for _ in range(len(self._queue))]

    def answer(self, answers: list[Answer]) -> None:
        for answer in answers:
            if (waiting := self._waiting.get(answer.id)) and not waiting.done():
                waiting.set_result(answer)
