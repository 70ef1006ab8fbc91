"""Reaches `packwatch run` or `packwatch manager` through the JSON API."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import urllib3

from gateway.config.addresses import local_url
from gateway.config.commands import TOKEN_FILE_NAME, TOKEN_VARIABLE
from gateway.config.model import Config
from gateway.config.secrets import read_secret
from gateway.config.web import PASSWORD_VARIABLE
from gateway.errors import ConfigError, ServiceError, innermost_cause
from gateway.tools.operate.remote import Json
from gateway.wire.commands import Request

TIMEOUT_S = 60.0
PAGE_SIZE = 1000


class ServiceRemote:
    def __init__(self, config: Config, url: str | None) -> None:
        self._config, self._url = config, url or local_url("http", config.http_host, config.http_port)
        password = read_secret(PASSWORD_VARIABLE, config.http_password_file)
        login = password and f"{config.http_user}:{password}"
        self._headers = urllib3.make_headers(basic_auth=login, basic_auth_encoding="utf-8")
        self._pool = urllib3.PoolManager(timeout=TIMEOUT_S, retries=False)

    def packs(self) -> list[Json]:
        packs: list[Json] = []
        while True:
            page = self._json("GET", f"packs?limit={PAGE_SIZE}&offset={len(packs)}")
            packs += page["packs"]
            if len(packs) >= page["matches"] or not page["packs"]:
                return packs

    def alerts(self) -> list[Json]:
        return list(self._json("GET", "alerts")["alerts"])

    def download(self, pack: str, form: str, span_s: int) -> Iterator[bytes]:
        from gateway.web.downloads import DOWNLOADS

        with self._ask("GET", f"packs/{pack}/{DOWNLOADS[form].file_name}?span_s={span_s}") as response:
            yield from response.stream()

    def command(self, pack: str, request: Request) -> str:
        config = self._config
        token = config.token(config.state_dir)
        cure = (
            f"Set {TOKEN_VARIABLE} or --token-file, or name the service's --state-dir, "
            f"where it keeps the file `{TOKEN_FILE_NAME}` for its own user."
        )
        if token is None:
            raise ConfigError(
                f"A command needs the service's token, and {config.state_dir} has none to read. {cure}"
            )
        headers = {"X-Packwatch-Token": token, "Content-Type": "application/json"}
        try:
            return str(
                self._json("POST", f"packs/{pack}/commands", headers, request.model_dump_json())["message"]
            )
        except ServiceError as error:
            raise ServiceError(f"{error} {cure}" if str(error).endswith("token.") else str(error)) from None

    def _json(
        self, method: str, path: str, headers: dict[str, str] | None = None, body: str | None = None
    ) -> Any:
        with self._ask(method, path, headers, body) as response:
            return self._parsed(response.data)

    @contextmanager
    def _ask(
        self, method: str, path: str, headers: dict[str, str] | None = None, body: str | None = None
    ) -> Iterator[urllib3.BaseHTTPResponse]:
        url, headers = f"{self._url}/api/v1/{path}", self._headers | (headers or {})
        try:
            response = self._pool.request(method, url, body=body, headers=headers, preload_content=False)
            if response.status == 401:
                raise ServiceError(
                    f"{self._url} wants the page's login. Set {PASSWORD_VARIABLE} and --http-user."
                )
            if response.status != 200:
                raise ServiceError(self._parsed(response.data).get("error", f"It answers {response.status}."))
            yield response
        except urllib3.exceptions.HTTPError as error:
            raise ServiceError(
                f"Cannot reach packwatch at {self._url}: {innermost_cause(error)}. Is the service running? "
                "Name it with --url, or with the --config or --http-port that it has."
            ) from None

    def _parsed(self, body: bytes) -> Json:
        try:
            answer: Json = json.loads(body)
            answer["version"]
        except (ValueError, LookupError, TypeError):
            raise ServiceError(f"{self._url} does not answer as packwatch does. Check --url.") from None
        return answer
