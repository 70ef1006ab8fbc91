"""Maps addresses to the page's files, the API, /healthz and /metrics. Only a command changes anything."""

import functools
import hmac
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import parse_qsl

from bottle import Bottle, HTTPError, request, response

from cell_agent.errors import PackwatchError
from gateway.web.access import Access, is_own_site
from gateway.web.api import Api, Json
from gateway.web.archive import Operator
from gateway.web.assets import asset_paths
from gateway.web.downloads import DOWNLOADS
from gateway.wire.commands import CommandError, read_request
from gateway.wire.results import VERSION, encode

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
COMMANDS = re.compile(r"/api/v1/packs/[^/]+/commands")
MEDIA_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}


def make_app(
    access: Access, api: Api | None, problems: Callable[[], Sequence[str]], metrics: Callable[[], bytes]
) -> Any:
    files = {name: path.read_bytes() for name, path in asset_paths().items()}

    def guard() -> None:
        # Every browser sends a Host; a load balancer's probe may not.
        if not access.knows_host(request.environ.get("HTTP_HOST", "localhost")):
            raise HTTPError(403, "This host name is not allowed: add it to --http-allowed-hosts.")
        if request.method not in ("GET", "HEAD") and not COMMANDS.fullmatch(request.path):
            raise HTTPError(405, "This address is read-only.", Allow="GET, HEAD")
        if request.path != "/healthz" and not access.admits(request.auth):
            challenge = {"WWW-Authenticate": 'Basic realm="packwatch", charset="UTF-8"'}
            raise HTTPError(401, "Give the page's user name and password.", headers=challenge)

    def file(name: str = "index.html") -> bytes:
        if name not in files:
            raise HTTPError(404, "There is no such file.")
        response.content_type = f"{MEDIA_TYPES.get(name.rpartition('.')[2], 'text/plain')}; charset=utf-8"
        return files[name]

    def health() -> bytes:
        found = list(problems())
        response.status = 503 if found else 200
        # A supervisor may probe without the password, but then it learns only yes or no.
        details = {"problems": found} if access.admits(request.auth) else {}
        return _json({"version": VERSION, "healthy": not found} | details)

    def prometheus() -> bytes:
        response.content_type = "text/plain; version=0.0.4; charset=utf-8"
        return metrics()

    app = Bottle()
    app.add_hook("before_request", guard)
    app.add_hook("after_request", _add_headers)
    app.default_error_handler = _error
    app.get("/healthz", callback=health)
    app.get("/metrics", callback=prometheus)
    if api is None:
        return app
    app.get("/", callback=file)
    app.get("/static/<name>", callback=file)
    app.get("/api/v1/packs", callback=functools.partial(_ask, api.packs))
    app.get("/api/v1/packs/<pack>", callback=functools.partial(_ask, api.pack))
    app.get("/api/v1/packs/<pack>/history", callback=functools.partial(_ask, api.history))
    app.get("/api/v1/packs/<pack>/daily", callback=functools.partial(_ask, api.daily))
    app.get("/api/v1/alerts", callback=functools.partial(_ask, api.alerts))
    for form, download in DOWNLOADS.items():
        app.get(
            f"/api/v1/packs/<pack>/{download.file_name}", callback=functools.partial(_download, api, form)
        )
    if api.operator:
        app.post("/api/v1/packs/<pack>/commands", callback=functools.partial(_command, api.operator))
    return app


def _command(operator: Operator, pack: str) -> bytes:
    # No form can set a header, and another site's script may only after a preflight, which is never granted.
    if not is_own_site(request.headers):
        raise HTTPError(403, "A command must come from packwatch's own page.")
    given = request.environ.get("HTTP_X_PACKWATCH_TOKEN", "")
    if not hmac.compare_digest(given.encode(), operator.token.encode()):
        raise HTTPError(403, f"{'That is not' if given else 'A command needs'} the service's token.")
    with _refusals(400):
        answer = operator.submit(pack, read_request(request.body.read()))
    if not answer.ok:
        raise HTTPError(409, answer.message)
    return _json(answer.model_dump())


def _download(api: Api, form: str, pack: str) -> Iterable[bytes]:
    with _refusals(409):
        pieces = api.download(dict(parse_qsl(request.query_string)), pack, form)
    response.content_type = f"{DOWNLOADS[form].media_type}; charset=utf-8"
    response.set_header("Content-Disposition", f'attachment; filename="{pack}-{DOWNLOADS[form].file_name}"')
    return pieces


@contextmanager
def _refusals(status: int) -> Iterator[None]:
    try:
        yield
    except PackwatchError as error:
        raise HTTPError(status if isinstance(error, CommandError) else 503, str(error)) from None


def _ask(answer: Callable[..., Json], **place: str) -> bytes:
    return _json(answer(dict(parse_qsl(request.query_string)), **place))


def _json(message: Json) -> bytes:
    response.content_type = "application/json"
    return encode(message)


def _error(error: Any) -> bytes:
    _add_headers()
    return _json({"version": VERSION, "error": error.body})


def _add_headers() -> None:
    response.headers.update(HEADERS)
