"""Reaches a fleet: commands go through its cluster, and all else is read from its InfluxDB."""

import asyncio
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager

from bottle import HTTPError

from cell_agent.errors import PackwatchError
from gateway.config.commands import TOKEN_VARIABLE
from gateway.config.model import Config
from gateway.errors import ConfigError, ServiceError
from gateway.roles.fleet.cluster import Cluster
from gateway.sinks.influx import InfluxWriter
from gateway.tools.operate.influx_archive import InfluxArchive
from gateway.tools.operate.remote import Json
from gateway.web.api import MOST_ITEMS, Api
from gateway.wire import topics
from gateway.wire.commands import Answer, CommandError, Request, encode_command, new_command

ANSWER_S = 45.0
"""Long enough for another worker to take over a dead one's partition."""
DAYS_PER_WRITE = 100


class FleetRemote:
    def __init__(self, config: Config) -> None:
        self._config, self.token = config, config.token() or ""

    def packs(self) -> list[Json]:
        packs: list[Json] = []
        with self._api() as api:
            while page := api.packs({"limit": str(MOST_ITEMS), "offset": str(len(packs))})["packs"]:
                packs += page
        return [pack for pack in packs if pack["condition"] != "retired"]  # which here means forgotten

    def alerts(self) -> list[Json]:
        with self._api() as api:
            return list(api.alerts({})["alerts"])

    def download(self, pack: str, form: str, span_s: int) -> Iterable[bytes]:
        with self._api() as api:
            yield from api.download({"span_s": str(span_s)}, pack, form)

    def command(self, pack: str, request: Request) -> str:
        answer = self.submit(pack, request)
        if not answer.ok:
            raise CommandError(answer.message)
        if request.action == "rename":
            try:
                self._copy_days(pack, str(request.to))
            except PackwatchError as error:
                return f"{answer.message} Its daily record stays under {pack} in InfluxDB: {error}"
        return answer.message

    def submit(self, pack: str, request: Request) -> Answer:
        if not self.token:
            raise ConfigError(f"A command needs the workers' token. Set {TOKEN_VARIABLE} or --token-file.")
        return asyncio.run(self._submit(pack, request))

    async def _submit(self, pack: str, request: Request) -> Answer:
        cluster = Cluster(self._config)
        await cluster.connect()
        try:
            async with cluster.listening(topics.subject_of("*", topics.ANSWER)) as heard:
                command = new_command(pack, request, time.time())
                await cluster.store_command(pack, encode_command(command, self.token))
                async with asyncio.timeout(ANSWER_S):
                    while (answer := Answer.model_validate_json(await anext(heard))).id != command.id:
                        pass
                return answer
        except TimeoutError:
            raise ServiceError(
                "No worker has answered yet. The cluster has the command, and the next worker to read this "
                "pack's samples carries it out."
            ) from None
        finally:
            await cluster.close()

    def _copy_days(self, former: str, pack: str) -> None:
        with closing(InfluxArchive(self._config)) as archive, closing(InfluxWriter(self._config)) as writer:
            days = [(pack, day) for day in archive.days(former)]
            for start in range(0, len(days), DAYS_PER_WRITE):
                writer.send(days[start : start + DAYS_PER_WRITE])

    @contextmanager
    def _api(self) -> Iterator[Api]:
        config = self._config
        with closing(InfluxArchive(config)) as archive:
            try:
                yield Api(archive, self, list, config.offline_after_s + config.store_interval_s)
            except HTTPError as error:
                raise ServiceError(error.body) from None
