"""Writes reports and alerts to InfluxDB 1.x, 2.x or 3, and tells a bad line from a bad day."""

import gzip
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from urllib.parse import urlsplit

from gateway.config.influx import InfluxSettings
from gateway.sinks.destination import Rejected, UnavailableError
from gateway.sinks.influx_http import REQUESTS_AT_ONCE, Answer, InfluxConnection
from gateway.wire.line_protocol import lines_of
from gateway.wire.results import PackResults
from pack_manager.report import PackReport

REQUEST_LIMIT_BYTES = 4_000_000
"""Below every version's limit; InfluxDB 3 takes 10 MB."""
BLAMES_THE_DATA = re.compile(
    r"partial write|unable to parse|parsing failed|line protocol|field type conflict"
)
"""Other answers of 400 and 422 are about the set-up, such as a missing organization: the data has to wait."""
DROPPED = re.compile(r"dropped=(\d+)")
CREDENTIALS = "Check PACKWATCH_INFLUX_TOKEN for 2.x and 3, or --influx-username and its password for 1.x."
CURES = {
    400: "Check --influx-url, and for 2.x --influx-org.",
    401: CREDENTIALS,
    403: CREDENTIALS,
    404: "Check --influx-url and --influx-database. 2.x needs --influx-org and a bucket that exists; "
    "1.x takes no token.",
}


class InfluxWriter:
    """With a token it uses the 2.x write API, which 3 has too; without one, that of 1.x."""

    name = "InfluxDB"
    only_notices = False
    most_batches = 8

    def __init__(self, settings: InfluxSettings) -> None:
        self._connection = InfluxConnection(settings)
        self._database = settings.influx_database
        self.summary = f"InfluxDB {self._connection.url} ({self._database})"
        self._request_limit = REQUEST_LIMIT_BYTES
        self.compress = urlsplit(self._connection.url).hostname not in ("localhost", "127.0.0.1", "::1")
        if self._connection.has_token:
            organization = {"org": settings.influx_org} if settings.influx_org else {}
            self._path, self._query = "/api/v2/write", {"bucket": self._database} | organization
        else:
            self._path, self._query = "/write", {"db": self._database}

    def send(self, results: PackResults) -> list[Rejected]:
        """Raises `UnavailableError`. Sending a point twice only overwrites it."""
        bodies = _bodies(results, self._request_limit)
        if len(bodies) < 2:
            return [rejected for body in bodies for rejected in self._write(body)]
        # InfluxDB 3 answers only as it flushes its log, once a second, however little a request holds.
        with ThreadPoolExecutor(REQUESTS_AT_ONCE, "influx") as pool:
            return [one for some in pool.map(lambda body: list(self._write(body)), bodies) for one in some]

    def wait_s(self, results: PackResults) -> float:
        return 0.0

    def probe(self) -> str:
        """Try the address and the credentials with a write of no points, and say how it went."""
        answer = self._post(b"# packwatch check\n")
        place = " ".join(filter(None, ["InfluxDB", answer.version, "at", self._connection.url]))
        if self._lacks_database(answer):
            return f"{place} has no database {self._database!r} yet; packwatch will create it"
        if answer.status == 204 or (answer.status == 400 and re.search("empty|requires points", answer.text)):
            return f"{place} accepts writes to {self._database!r}"
        raise self._unavailable(answer)

    def close(self) -> None:
        self._connection.close()

    def _write(self, body: bytes) -> Iterator[Rejected]:
        """Versions differ in what they keep of a batch with a bad line, so split it until that is found."""
        if len(body) > self._request_limit and body.count(b"\n") > 1:
            for part in _halves(body):
                yield from self._write(part)
            return
        answer = self._post(body)
        if self._lacks_database(answer):
            self._create_database()
            answer = self._post(body)
        if answer.status == 204:  # not any 2xx: the login page of a Wi-Fi hotspot answers 200
            return
        count = body.count(b"\n")
        if answer.status == 413 and count > 1:
            self._request_limit = len(body) // 2
            yield from self._write(body)
        elif answer.status == 413 or (answer.status in (400, 422) and BLAMES_THE_DATA.search(answer.text)):
            dropped = DROPPED.search(answer.text)
            if count == 1 or (dropped and int(dropped[1]) == count):
                yield from (Rejected(line.decode(), answer.text) for line in body.splitlines())
            else:
                for part in _by_measurement(body) or _halves(body):
                    yield from self._write(part)
        else:
            raise self._unavailable(answer)

    def _post(self, body: bytes) -> Answer:
        payload = gzip.compress(body, compresslevel=3) if self.compress else body
        return self._connection.request("POST", self._path, self._query, payload, self.compress)

    def _lacks_database(self, answer: Answer) -> bool:
        return answer.status == 404 and "database not found" in answer.text

    def _create_database(self) -> None:
        quoted = self._database.replace("\\", "\\\\").replace('"', '\\"')
        answer = self._connection.request("POST", "/query", {"q": f'CREATE DATABASE "{quoted}"'})
        if answer.status != 200 or '"error"' in answer.text:
            raise UnavailableError(
                f"InfluxDB at {self._connection.url} has no database {self._database!r}, and would not "
                f"create it: {answer.text}. Create it as an administrator."
            )

    def _unavailable(self, answer: Answer) -> UnavailableError:
        words = f": {answer.text.rstrip('.')}" if answer.text else ""
        cure = CURES.get(answer.status, "Is that InfluxDB's address?" if answer.status < 400 else "")
        message = f"InfluxDB at {self._connection.url} answered {answer.status}{words}. {cure}"
        return UnavailableError(message.strip(), answer.retry_after_s)


def _bodies(results: PackResults, limit: int) -> list[bytes]:
    """They may arrive in any order, so all but reports go in the first: those may overwrite each other."""
    bodies = [bytearray()]
    for pack, result in sorted(results, key=lambda one: isinstance(one[1], PackReport)):
        lines = lines_of(pack, result).encode(errors="replace")
        if isinstance(result, PackReport) and len(bodies[-1]) + len(lines) > limit:
            bodies.append(bytearray())
        bodies[-1] += lines
    return [bytes(body) for body in bodies if body]


def _halves(body: bytes) -> tuple[bytes, bytes]:
    """Of two or more lines."""
    cut = body.rfind(b"\n", 0, len(body) // 2) + 1 or body.index(b"\n") + 1
    return body[:cut], body[cut:]


def _by_measurement(body: bytes) -> list[bytes]:
    """Empty if there is only one. A clash of field types hits one measurement, and then all its lines."""

    def measurement(line: bytes) -> bytes:
        return line.partition(b",")[0]

    lines = sorted(body.splitlines(keepends=True), key=measurement)
    parts = [b"".join(group) for _, group in groupby(lines, key=measurement)]
    return parts if len(parts) > 1 else []
