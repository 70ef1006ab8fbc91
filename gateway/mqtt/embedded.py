"""The embedded broker: a nats-server with an MQTT listener, which lives as long as the service does."""

import ctypes
import ipaddress
import json
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from gateway.config.addresses import host_and_port, local_url
from gateway.config.model import Config
from gateway.errors import ConfigError, ServiceError
from gateway.mqtt.client import Connection
from gateway.mqtt.nats_api import JetStream, RefusedError, jetstream
from gateway.mqtt.nats_bookmarks import Deadline, move_bookmarks, place_bookmarks, resume_from_bookmarks
from gateway.mqtt.nats_sessions import WINDOW, order_sessions

log = logging.getLogger(__name__)

START_S = 120.0
STOP_S = 10.0
RESTART_AFTER_S = 1.0
LOG_NAME = "broker.log"
PR_SET_PDEATHSIG = 1
ADMIN_USER = "_packwatch"
"""The one user of the server's own port, with a password that lasts for one run."""


def nats_server() -> str:
    """The one that was installed with packwatch, or else one on the PATH."""
    folders = [sysconfig.get_path("scripts"), str(Path(sys.argv[0]).parent), os.environ.get("PATH", "")]
    if found := shutil.which("nats-server", path=os.pathsep.join(folders)):
        return found
    raise ServiceError(
        "There is no embedded broker for this platform. Name a broker with --broker, "
        "or put nats-server on the PATH."
    )


class EmbeddedBroker:
    """Keeps its messages in the state directory, which the caller must have claimed."""

    def __init__(self, config: Config) -> None:
        self._program = nats_server()
        self._folder = config.state_dir.resolve() / "broker"
        self._log_path = self._folder / LOG_NAME
        login = config.login("broker")
        password = login.password()
        host = _address(config.embedded_host)
        if not (host.is_loopback or password):
            raise ConfigError(
                f"--embedded-host {config.embedded_host} would open the broker to the network, so it needs "
                f"a login: set --broker-username and {login.variable()}."
            )
        port = _claimable_port(host, config.embedded_port)
        self.url = local_url("mqtt", str(host), port)
        self._token = secrets.token_hex(16)
        self._secrets = {"PACKWATCH_NATS_TOKEN": self._token, "PACKWATCH_NATS_PASSWORD": password or ""}
        self._settings = _settings(
            config, self._folder, host_and_port(str(host), port), has_login=bool(password)
        )
        self._process: subprocess.Popen[bytes] | None = None
        self._failure: Exception | None = None
        self._asking, self._bookmarks_due = threading.Lock(), Deadline()
        self._started, self._stopping = threading.Event(), threading.Event()
        # Linux signals a child when the thread that started it ends, so one thread starts them all.
        self._supervisor = threading.Thread(target=self._supervise, name="broker", daemon=True)

    def __enter__(self) -> Self:
        self._supervisor.start()
        try:
            self._started.wait()
            if self._failure:
                raise self._failure
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._supervisor.join()

    def serve(self, connection: Connection) -> None:
        """See to it that this connection gets its messages in order, and at little cost to the disk."""

        def prepare(rewind: bool, server: JetStream) -> None:
            _resume(server, rewind)
            place_bookmarks(server, connection.client_id)

        connection.before_connect = partial(self._adjust, partial(prepare, True))
        connection.after_subscribe = partial(self._adjust, partial(prepare, False))
        connection.after_acknowledge = self._bookmarks_due.note

    def _adjust(self, work: Callable[[JetStream], None]) -> None:
        with suppress(OSError, ServiceError):  # the server is down, and is resumed as it starts
            self._ask(work)

    def _ask(self, work: Callable[[JetStream], None]) -> None:
        with self._asking, jetstream(self._own_port, ADMIN_USER, self._token) as server:
            try:
                work(server)
            except RefusedError as error:
                log.warning("The embedded broker could not be adjusted: %s. See %s.", error, self._log_path)

    def _supervise(self) -> None:
        while not self._stopping.is_set():
            try:
                process = self._launch()
                self._started.set()
                while process.poll() is None and not self._stopping.wait(0.25):
                    if self._bookmarks_due.take():
                        self._adjust(move_bookmarks)
                if self._stopping.is_set():
                    self._adjust(move_bookmarks)
                else:
                    log.error("The embedded broker ended, and is started again. See %s.", self._log_path)
            except (ServiceError, OSError) as error:
                if not self._started.is_set():
                    self._failure = error
                    self._stopping.set()
                else:
                    log.error("%s", error)
                self._stopping.wait(RESTART_AFTER_S)
            finally:
                self._end_process()
                self._started.set()

    def _launch(self) -> subprocess.Popen[bytes]:
        self._folder.mkdir(exist_ok=True, mode=0o700)
        settings_path = self._folder / "nats.conf"
        if not settings_path.exists() or settings_path.read_text("utf-8") != self._settings:
            settings_path.write_text(self._settings, "utf-8")
        self._own_port = port = _claimable_port(ipaddress.ip_address("127.0.0.1"), 0)
        # nats-server parses a variable's value as it would the file's text.
        environment = os.environ | {name: _quoted(value) for name, value in self._secrets.items()}
        with self._log_path.open("ab") as output:
            self._process = process = subprocess.Popen(
                [self._program, "--config", str(settings_path), "--addr", "127.0.0.1", "--port", str(port)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the service, which needs the broker to its end
                preexec_fn=_die_with_parent() if sys.platform == "linux" else None,
            )
        deadline_s = time.monotonic() + START_S
        while process.poll() is None and time.monotonic() < deadline_s and not self._stopping.wait(0.02):
            with suppress(OSError):
                self._ask(partial(_resume, rewind=True))
                return process
        last_words = self._log_path.read_text(errors="replace").strip().rpartition("\n")[2]
        raise ServiceError(f"The embedded broker did not start: {last_words} (from {self._log_path})")

    def _end_process(self) -> None:
        if self._process is not None:
            self._process.terminate()
            try:
                self._process.wait(STOP_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


def _resume(server: JetStream, rewind: bool) -> None:
    resume_from_bookmarks(server)
    order_sessions(server, rewind)


Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def _settings(config: Config, folder: Path, listen: str, has_login: bool) -> str:
    """`ack_wait` outlasts any commit interval, so that a running service gets no message twice.

    It takes messages well above the service's limit, which refuses and counts them. The server would only
    hang up, and the sender would try the same message for ever.
    """
    user = _quoted(config.broker_username or "anonymous")
    password = ", password: $PACKWATCH_NATS_PASSWORD" if has_login else ""
    return f"""# Written by packwatch at each start.
server_name: packwatch
max_payload: {min(round(4e6 * config.max_message_mb) + 2**20, 2**26)}
max_pending: {config.embedded_limit_mb * 10**6 + 2**26}
write_deadline: 2m
log_file: {_quoted(str(folder / LOG_NAME))}
logfile_size_limit: 1MB
logfile_max_num: 2
authorization {{
  timeout: 10
  users: [
    {{ user: {ADMIN_USER}, password: $PACKWATCH_NATS_TOKEN, allowed_connection_types: [STANDARD] }}
    {{ user: {user}{password}, allowed_connection_types: [MQTT] }}
  ]
}}
jetstream {{
  store_dir: {_quoted(str(folder))}
  max_file_store: {config.embedded_limit_mb * 10**6}
  sync_interval: {"always" if config.embedded_sync else "2m"}
}}
mqtt {{
  listen: {_quoted(listen)}
  ack_wait: 2m
  max_ack_pending: {WINDOW}
  {"" if has_login else f"no_auth_user: {user}"}
}}
"""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _address(host: str) -> Address:
    try:
        return ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
    except ValueError:
        raise ConfigError(f"--embedded-host must be an IP address such as 0.0.0.0, got {host!r}") from None


def _claimable_port(host: Address, port: int) -> int:
    family = socket.AF_INET6 if host.version == 6 else socket.AF_INET
    try:
        with socket.create_server((str(host), port), family=family) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise ServiceError(
            f"The embedded broker cannot listen on {host_and_port(str(host), port)}: {reason}. If a broker "
            f"runs there, use it with --broker mqtt://localhost:{port}; otherwise choose another "
            "--embedded-port."
        ) from None


def _die_with_parent() -> Callable[[], object]:
    """For the child to call before it starts, so that even kill -9 of the service leaves nothing behind."""
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
