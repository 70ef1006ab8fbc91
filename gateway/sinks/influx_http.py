"""Requests to InfluxDB: TLS, credentials, and answers that are safe to print."""

import base64
import json
import ssl
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

from gateway.config.influx import InfluxSettings
from gateway.config.secrets import read_secret, read_token
from gateway.errors import ConfigError, ServiceError, innermost_cause
from gateway.sinks.destination import UnavailableError

ANSWER_LIMIT_BYTES = 1_000_000
SHOWN_CHARACTERS = 400
REQUESTS_AT_ONCE = 4


class Answer(NamedTuple):
    status: int
    text: str
    """The server's own words, on one line and without secrets."""
    version: str = ""
    retry_after_s: float = 0.0
    body: bytes = b""


class InfluxConnection:
    """Uses the client's plain requests: its write API does not reach 1.x, and only logs what fails."""

    def __init__(self, settings: InfluxSettings) -> None:
        from influxdb_client.client.influxdb_client import InfluxDBClient  # slow, and often not needed

        if settings.influx_url is None:
            raise ConfigError("InfluxDB has no address: give --influx-url")
        self.url = settings.influx_url
        self._settings = settings
        self.has_token = self._authorization().startswith("Token")
        self._client: Any = InfluxDBClient(
            self.url,
            timeout=round(settings.influx_timeout_s * 1000),
            ssl_context=self._tls(),
            connection_pool_maxsize=REQUESTS_AT_ONCE,
        )

    def request(
        self,
        method: str,
        path: str,
        query: dict[str, str],
        body: bytes = b"",
        gzipped: bool = False,
        limit: int | None = ANSWER_LIMIT_BYTES,
    ) -> Answer:
        """Raises `UnavailableError` if no answer comes."""
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        try:
            authorization = self._authorization()
        except ConfigError as error:
            raise UnavailableError(f"{error}.") from None
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        headers |= {"Content-Encoding": "gzip"} if gzipped else {}
        headers |= {"Authorization": authorization} if authorization else {}
        try:
            response, _, _ = self._client.api_client.call_api(
                path, method, query_params=query, header_params=headers, body=body, _preload_content=False
            )
            raw = response.read(limit)
            status, answer_headers = response.status, response.headers
        except ApiException as error:
            if not error.status:
                raise UnavailableError(self._tls_trouble(error.reason)) from None
            status, raw, answer_headers = error.status, error.body or b"", error.headers or {}
        except (HTTPError, OSError) as error:
            raise UnavailableError(
                f"Cannot reach InfluxDB at {self.url}: {innermost_cause(error)}."
            ) from None
        version = answer_headers.get("X-Influxdb-Version", "")
        retry_after_s = _seconds(answer_headers.get("Retry-After", "0"))
        return Answer(
            status, self._words(raw[:ANSWER_LIMIT_BYTES], authorization), version, retry_after_s, raw
        )

    def query(self, influxql: str) -> list[dict[str, Any]]:
        """The points of one statement, with their tags, and their times in nanoseconds."""
        query = {"db": self._settings.influx_database, "q": influxql, "epoch": "ns"}
        answer = self.request("GET", "/query", query, limit=None)
        with suppress(ValueError, LookupError, TypeError):
            (result,) = json.loads(answer.body)["results"]
            if "error" not in result:
                return [
                    series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
                    for series in result.get("series", ())
                    for row in series["values"]
                ]
        raise ServiceError(
            f"InfluxDB at {self.url} does not answer a query ({answer.status}): {answer.text} "
            "It needs a login that may read --influx-database."
        )

    def close(self) -> None:
        self._client.close()

    def _authorization(self) -> str:
        """Read for every request, so that a replaced token file takes effect without a restart."""
        settings = self._settings
        if settings.influx_username is not None:
            password = read_secret("PACKWATCH_INFLUX_PASSWORD", settings.influx_password_file) or ""
            return "Basic " + base64.b64encode(f"{settings.influx_username}:{password}".encode()).decode()
        token = read_token("PACKWATCH_INFLUX_TOKEN", settings.influx_token_file)
        return f"Token {token}" if token else ""

    def _tls(self) -> ssl.SSLContext | None:
        if not self.url.lower().startswith("https"):
            return None
        try:
            return ssl.create_default_context(cafile=self._settings.influx_ca_file)
        except OSError as error:
            reason = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise ConfigError(
                f"{self._settings.influx_ca_file}: cannot use influx_ca_file: {reason}"
            ) from None

    def _tls_trouble(self, reason: str) -> str:
        verifying = "CERTIFICATE_VERIFY_FAILED" in reason
        cure = "Check this machine's clock and --influx-ca-file" if verifying else "Does it speak https?"
        return f"No secure connection to InfluxDB at {self.url}: {reason.splitlines()[-1]}. {cure}"

    def _words(self, raw: bytes, authorization: str) -> str:
        text = raw.decode(errors="replace")
        with suppress(ValueError, AttributeError):
            body = json.loads(text)
            text = str(body.get("message") or body.get("error") or text)
        scheme, _, credentials = authorization.partition(" ")
        password = base64.b64decode(credentials).decode().partition(":")[2] if scheme == "Basic" else ""
        for secret in filter(None, (credentials, password)):  # a proxy may echo the request
            text = text.replace(secret, "***")
        text = " ".join(text.split())
        half = SHOWN_CHARACTERS // 2
        return text if len(text) <= SHOWN_CHARACTERS else f"{text[:half]} ... {text[-half:]}"


def _seconds(retry_after: str) -> float:
    """The header holds either seconds or a date."""
    with suppress(ValueError, OverflowError):
        return float(int(retry_after))
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0
