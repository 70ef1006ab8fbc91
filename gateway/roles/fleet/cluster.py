"""The connection to the cluster, and the few things that a worker asks of JetStream.

nats-py has no batched direct get and no revision check over a wildcard, so these speak JetStream's JSON API.
"""

import asyncio
import base64
import itertools
import json
import logging
import random
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import datetime
from typing import Any, NamedTuple

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from gateway.config.fleet import FleetSettings
from gateway.errors import ConfigError, ServiceError
from gateway.wire import topics
from gateway.wire.commands import CommandError

TIMEOUT_S = 4.0
PING_S = 2
"""A node that misses three is given up, and the next one is tried."""
READ_MESSAGES, READ_BYTES = 2000, 2_000_000
NOT_FOUND = 404
WRONG_REVISION = (10071, 10164)
END_OF_BATCH = "204"


class ClusterError(ServiceError):
    """Worth trying again. A write that ends so may have happened all the same."""


class NotFoundError(ClusterError):
    """There is no such stream, consumer or key."""


class ConflictError(ClusterError):
    """The revision that a write expected is not the latest."""


class Stored(NamedTuple):
    sequence: int
    subject: str
    payload: bytes
    headers: Mapping[str, str]

    @property
    def time_s(self) -> float:
        """When the stream took it, which is the same for every reader."""
        return datetime.fromisoformat(self.headers["Nats-Time-Stamp"]).timestamp()


class Cluster:
    """Nothing is queued for a later connection: without one, each call raises `ClusterError`."""

    def __init__(self, settings: FleetSettings) -> None:
        if not settings.nats:
            raise ConfigError("Name the cluster's nodes with --nats, as in --nats tls://nats-1:4222.")
        login = settings.login("nats")
        tls = login.tls_context(settings.nats[0], "tls")
        self._login: dict[str, Any] = {"user": login.username, "password": login.password(), "tls": tls}
        self._urls = random.sample(settings.nats, len(settings.nats))
        # Closing a TLS connection draws a warning about nats-py that nobody can act on.
        logging.getLogger("asyncio").setLevel(logging.ERROR)
        self.connects = 0
        self._client = Client()
        self._inbox = ""
        self._reads: dict[str, tuple[list[Msg], asyncio.Event]] = {}
        self._read_numbers = itertools.count()

    @property
    def connected(self) -> bool:
        return self._client.is_connected

    @property
    def max_payload(self) -> int:
        return self._client.max_payload

    async def connect(self) -> None:
        """To the first node that answers, unless connected."""
        reasons: list[str] = []
        while not self.connected:
            if len(reasons) == len(self._urls):
                raise ClusterError(f"Cannot connect to the cluster: {'; '.join(sorted(reasons))}.")
            self._urls.append(url := self._urls.pop(0))
            if reason := await self._try(url):
                reasons.append(f"{url}: {reason}")

    async def close(self) -> None:
        if self.connected:
            with suppress(OSError, nats.errors.Error):
                await asyncio.wait_for(self._client.close(), TIMEOUT_S)

    async def api(self, call: str, **request: Any) -> dict[str, Any]:
        return await self._request(f"$JS.API.{call}", json.dumps(request).encode() if request else b"")

    async def put(
        self, subject: str, value: bytes, revision: int | None = None, of: str = "", once_as: str = ""
    ) -> int:
        """Returns the new revision. `revision` must be the latest of the subject, or of all that match `of`;
        0 means that there is none. A stream takes only the first message that has a given `once_as`.
        """
        headers = {} if revision is None else {"Nats-Expected-Last-Subject-Sequence": str(revision)}
        headers |= {"Nats-Expected-Last-Subject-Sequence-Subject": of} if of else {}
        headers |= {"Nats-Msg-Id": once_as} if once_as else {}
        return int((await self._request(subject, value, headers))["seq"])

    async def store_command(self, pack: str, payload: bytes) -> None:
        """In the stream of the pack's partition, behind its samples."""
        with self._errors():
            if len(payload) > self.max_payload:
                raise CommandError(f"The state of {pack} is larger than the cluster's max_payload.")
        try:
            await self.put(topics.subject_of(pack, topics.COMMAND), payload)
        except ClusterError as error:
            raise ClusterError(
                f"{error} If it has them, check that nats.conf maps packwatch.*.command, as deploy/nats does."
            ) from None

    @asynccontextmanager
    async def listening(self, subject: str) -> AsyncIterator[AsyncIterator[bytes]]:
        with self._errors():
            subscription = await self._client.subscribe(subject)
            await self._client.flush(int(TIMEOUT_S))
        yield (message.data async for message in subscription.messages)

    async def latest(self, stream: str, subject: str) -> tuple[int, bytes]:
        """The revision and the value, from the stream's leader; revision 0 if there is none."""
        try:
            message = (await self.api(f"STREAM.MSG.GET.{stream}", last_by_subj=subject))["message"]
        except NotFoundError:
            return 0, b""
        return message["seq"], base64.b64decode(message.get("data", ""))

    async def read(self, stream: str, after: int, subject: str = "") -> tuple[list[Stored], int]:
        """The next messages, and how many more wait. Any replica may answer, so the newest may be missing."""
        request = {"seq": after + 1, "batch": READ_MESSAGES, "max_bytes": READ_BYTES, "next_by_subj": subject}
        reply = f"{self._inbox}.{next(self._read_numbers)}"
        answers, ended = self._reads[reply] = [], asyncio.Event()
        try:
            with self._errors():
                await self._client.publish(
                    f"$JS.API.DIRECT.GET.{stream}", json.dumps(request).encode(), reply
                )
                await asyncio.wait_for(ended.wait(), TIMEOUT_S)
        finally:
            del self._reads[reply]
        return _batch(stream, answers)

    async def announce(self, messages: list[tuple[str, bytes]]) -> None:
        """For whoever listens at present."""
        with self._errors():
            for subject, payload in messages:
                await self._client.publish(subject, payload)
            await self._client.flush(int(TIMEOUT_S))

    async def mapped(self, subject: str) -> str | None:
        """The subject one level below it that the cluster's config maps it to, if any."""
        with self._errors():
            subscription = await self._client.subscribe(f"{subject}.*")
            await self.announce([(subject, b"")])
            try:
                return (await subscription.next_msg(TIMEOUT_S)).subject
            except TimeoutError:
                await self._client.flush(int(TIMEOUT_S))  # raises if it is the node that fell silent
                return None
            finally:
                await subscription.unsubscribe()

    async def _try(self, url: str) -> str | None:
        """Returns why it failed."""
        client, errors = Client(), []

        async def note(error: Exception) -> None:
            errors.append(error)

        try:
            await client.connect(
                url,
                error_cb=note,
                name="packwatch worker",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                ping_interval=PING_S,
                **self._login,
            )
            self._inbox = client.new_inbox()
            await client.subscribe(f"{self._inbox}.*", cb=self._collect)
        except (OSError, ValueError, nats.errors.Error) as error:
            with suppress(Exception):  # it may have got to any stage
                await client.close()
            return _reason(errors[0] if errors else error)
        self._client, self.connects = client, self.connects + 1
        return None

    async def _collect(self, message: Msg) -> None:
        if read := self._reads.get(message.subject):
            answers, ended = read
            answers.append(message)
            if "Nats-Sequence" not in (message.headers or ()):
                ended.set()

    async def _request(
        self, subject: str, payload: bytes, headers: dict[str, str] | None = None
    ) -> dict[str, Any]:
        with self._errors():
            message = await self._client.request(subject, payload, TIMEOUT_S, headers=headers or None)
        answer: dict[str, Any] = json.loads(message.data)
        if error := answer.get("error"):
            kind = NotFoundError if error["code"] == NOT_FOUND else ClusterError
            kind = ConflictError if error.get("err_code") in WRONG_REVISION else kind
            raise kind(f"The cluster refuses {subject}: {error.get('description')}.")
        return answer

    @contextmanager
    def _errors(self) -> Iterator[None]:
        if not self.connected:
            raise ClusterError("There is no connection to the cluster.")
        try:
            yield
        except (TimeoutError, nats.errors.NoRespondersError):
            raise ClusterError("JetStream does not answer. It needs two of its three nodes.") from None
        except (OSError, nats.errors.Error) as error:
            raise ClusterError(f"The connection to the cluster failed: {_reason(error)}.") from None


def _batch(stream: str, answers: list[Msg]) -> tuple[list[Stored], int]:
    """Each answer names the one before it, which shows if any was lost on the way."""
    messages: list[Stored] = []
    for answer in answers:
        headers = answer.headers or {}
        if messages and int(headers.get("Nats-Last-Sequence", 0)) != messages[-1].sequence:
            return messages, 1
        if "Nats-Sequence" in headers:
            messages.append(
                Stored(int(headers["Nats-Sequence"]), headers["Nats-Subject"], answer.data, headers)
            )
    if headers.get("Status") not in (END_OF_BATCH, str(NOT_FOUND)):
        raise ClusterError(f"No node serves the stream {stream} (status {headers.get('Status')}).")
    return messages, int(headers.get("Nats-Num-Pending", 0))


def _reason(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}), so check --nats-ca-file"
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if "authorization violation" in str(error).lower():
        return "it refuses the login, so check --nats-username and PACKWATCH_NATS_PASSWORD"
    return str(error).removeprefix("nats: ") or "it does not answer"
