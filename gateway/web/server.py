"""Serves the page from threads of its own, beside the service's loop."""

import logging
import socket
import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

from waitress.server import create_server

from gateway.config.addresses import local_url
from gateway.config.web import WebSettings
from gateway.errors import ServiceError
from gateway.store.store import Store
from gateway.web.access import Access
from gateway.web.api import Api
from gateway.web.archive import Operator
from gateway.web.routes import make_app

THREADS = 3
"""Few, so that visitors cannot crowd out the estimation. A long download takes one."""
REQUEST_LIMIT_BYTES = 32_768
IDLE_TIMEOUT_S = 30
INTERNALS = ("asyncore", "pull_trigger", "task_dispatcher")


class PageServer:
    """Binds when it is made, and answers between `start` and `stop`.

    `problems` gives a sentence for each thing that is wrong with the service, and `metrics` the Prometheus
    text. Both are called from the server's threads. Without a store there is no page, only these two.
    Without an operator it takes no commands.
    """

    def __init__(
        self,
        settings: WebSettings,
        store: Store | None,
        problems: Callable[[], Sequence[str]],
        metrics: Callable[[], bytes],
        offline_after_s: float = 120.0,
        operator: Operator | None = None,
        remarks: Callable[[], Sequence[str]] = list,
    ) -> None:
        access = Access(settings)
        api = (
            None
            if store is None
            else Api(store, operator, lambda: [*problems(), *remarks()], offline_after_s)
        )
        app = make_app(access, api, problems, metrics)
        listener = listen(settings, access)
        host, self.port = listener.getsockname()[:2]
        self.url = local_url("http", host, self.port)
        # A browser asks for all its files at once, which waitress would log as a queue building up.
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        self._connections: dict[int, Any] = {}
        self._server: Any = create_server(
            app,
            map=self._connections,
            sockets=[listener],
            threads=THREADS,
            ident="packwatch",
            max_request_header_size=REQUEST_LIMIT_BYTES,
            max_request_body_size=REQUEST_LIMIT_BYTES,
            channel_timeout=IDLE_TIMEOUT_S,
            log_socket_errors=False,
            asyncore_use_poll=True,
        )
        # waitress has no documented way to stop in good order. If these parts move, it is simply closed.
        self._can_stop = all(hasattr(self._server, name) for name in INTERNALS)
        self._stopping = threading.Event()
        self._thread = threading.Thread(
            target=self._serve if self._can_stop else self._server.run, name="page", daemon=True
        )

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Returns once no request is using the store any more."""
        if not self._can_stop:
            self._server.close()
            return
        self._stopping.set()
        if self._thread.is_alive():
            self._server.pull_trigger()
            self._thread.join()
        self._server.task_dispatcher.shutdown()
        self._server.asyncore.close_all(self._connections)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def _serve(self) -> None:
        while not self._stopping.is_set():
            self._server.asyncore.loop(timeout=1.0, use_poll=True, map=self._connections, count=1)


def listen(settings: WebSettings, access: Access) -> socket.socket:
    """The page's socket, if the address is allowed and free."""
    host, port = settings.http_host.strip("[]"), settings.http_port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        access.check_address(str(address[0]))
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise ServiceError(
            f"Cannot serve the page on {host}:{port}: {reason}. Choose another --http-port or --http-host."
        ) from None
