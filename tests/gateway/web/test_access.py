import base64
import socket

import pytest

from gateway.config.web import WebSettings
from gateway.errors import ConfigError, ServiceError
from gateway.web.access import PASSWORD_VARIABLE, Access
from tests.servers import wait_for

PASSWORD = "gehéim: 7"


def login(user="packwatch", password=PASSWORD):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


@pytest.fixture
def locked(serve, tmp_path):
    (tmp_path / "password").write_text(f"{PASSWORD}\n", encoding="utf-8")
    return serve(http_password_file=tmp_path / "password")


def test_the_page_binds_to_loopback(serve):
    server = serve()
    assert server.url == f"http://127.0.0.1:{server.port}"
    assert WebSettings().http_host == "127.0.0.1"


def test_a_wider_address_needs_a_password(serve, monkeypatch):
    with pytest.raises(ConfigError, match=f"needs a password: set {PASSWORD_VARIABLE}"):
        serve(http_host="0.0.0.0")
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    access = Access(WebSettings())
    access.check_address("0.0.0.0")
    assert access.admits(("packwatch", PASSWORD))
    assert not access.admits(None)


@pytest.mark.parametrize("path", ["/", "/static/live.js", "/api/v1/packs", "/metrics"])
def test_a_password_guards_everything(locked, ask, path):
    for wrong in ("", login(password="guess"), login(user="root"), "Basic !!!", "Basic /w==", "Bearer x"):
        refusal = ask(locked, path, Authorization=wrong)
        assert refusal.status == 401
        assert refusal.headers["WWW-Authenticate"].startswith("Basic ")
    assert ask(locked, path, Authorization=login()).status == 200


def test_health_is_open_but_its_reasons_are_not(locked, ask, problems):
    assert ask(locked, "/healthz").status == 200
    problems.append("The broker is away.")
    stranger, operator = ask(locked, "/healthz"), ask(locked, "/healthz", Authorization=login())
    assert (stranger.status, stranger.json) == (503, {"version": 1, "healthy": False})
    assert (operator.status, operator.json["problems"]) == (503, problems)


def test_only_known_host_names_are_answered(serve, ask):
    server = serve(http_allowed_hosts=("Gateway.example",))
    for host in (
        "localhost:80",
        "LOCALHOST.",
        "[::1]:80",
        "192.0.2.7",
        "gateway.example",
        socket.gethostname(),
    ):
        assert ask(server, "/api/v1/packs", Host=host).status == 200, host
    for host in ("other.example", "localhost.other.example", "127.0.0.1.example", "[", ""):
        refusal = ask(server, "/api/v1/packs", Host=host)
        assert refusal.status == 403, host
        assert "--http-allowed-hosts" in refusal.json["error"]


def test_a_probe_without_a_host_header_is_answered(serve):
    with socket.create_connection(("127.0.0.1", serve().port)) as probe:
        probe.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        assert probe.recv(100).startswith(b"HTTP/1.0 200")


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "OPTIONS"])
def test_the_page_is_read_only(serve, ask, method):
    refusal = ask(serve(), "/api/v1/packs", method)
    assert (refusal.status, refusal.headers["Allow"]) == (405, "GET, HEAD")


def test_only_the_pages_own_files_are_served(serve, ask):
    server = serve()
    for path in ("/static/../api.py", "/static/..%2Fapi.py", "/static/", "/nothing", "/static/%ff"):
        refusal = ask(server, path)
        assert refusal.status in (400, 404)
        assert refusal.json["error"]
        assert "default-src 'self'" in refusal.headers["Content-Security-Policy"]


def test_an_oversized_request_is_refused(serve, ask):
    assert ask(serve(), "/", Cookie="x" * 33_000).status == 431


def test_metrics_are_prometheus_text(serve, ask):
    answer = ask(serve(), "/metrics")
    assert answer.body == b"up 1\n"
    assert answer.headers["Content-Type"].startswith("text/plain; version=0.0.4")


def test_a_taken_port_is_named_and_is_free_again_after_a_stop(serve, ask):
    first = serve()
    with pytest.raises(ServiceError, match=rf"127.0.0.1:{first.port}: Address already in use.*--http-port"):
        serve(http_port=first.port)
    ask(first, "/")
    first.stop()
    assert ask(serve(http_port=first.port), "/").status == 200


def test_the_page_is_served_and_closed_if_waitresss_internals_have_moved(serve, ask, monkeypatch):
    monkeypatch.setattr("gateway.web.server.INTERNALS", ("moved",))
    server = serve()
    assert ask(server, "/healthz").status == 200
    server.stop()
    wait_for(lambda: not server._thread.is_alive(), "the server to end", 20)
    with pytest.raises(ConnectionError):
        ask(server, "/healthz")
