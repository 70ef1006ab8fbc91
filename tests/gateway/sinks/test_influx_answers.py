"""The answers that InfluxDB 2.x and 3 document, from a scripted server: neither runs in these tests."""

import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise

import pytest

from gateway.config.influx import InfluxSettings
from gateway.config.load import load_config
from gateway.config.store import StoreSettings
from gateway.errors import ConfigError
from gateway.sinks import delivery
from gateway.sinks.destination import UnavailableError
from gateway.sinks.influx import InfluxWriter
from gateway.sinks.outbox_sender import OutboxSender
from gateway.store.batch import Batch
from gateway.store.store import Store
from tests.results import report
from tests.servers import wait_for

TOKEN = "s3cret-t0ken=="
RESULTS = [(pack, report()) for pack in ("a", "bad", "c")]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.arrived_s = time.monotonic()
        self.body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        self.server.requests.append(self)
        status, body, headers = self.server.answer(self)
        if status == 204:
            self.server.stored += self.body.splitlines()
        text = json.dumps(body).encode() if body else b""
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(text)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *line):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.stored, server.answer = [], [], lambda request: (204, None, {})
        (tmp_path / "token").write_text(f"{TOKEN}\n")
        server.settings = InfluxSettings(
            influx_url=f"http://127.0.0.1:{server.server_port}/",
            influx_org="bus & tram",
            influx_token_file=tmp_path / "token",
        )
        server.writer = InfluxWriter(server.settings)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_token_selects_the_v2_api_and_can_be_replaced_while_running(server, tmp_path):
    server.writer.send(RESULTS)
    (tmp_path / "token").write_text("new")
    server.writer.send(RESULTS)
    assert server.requests[0].path == "/api/v2/write?bucket=packwatch&org=bus+%26+tram"
    assert [request.headers["Authorization"] for request in server.requests] == [
        f"Token {TOKEN}",
        "Token new",
    ]


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (400, {"code": "invalid", "message": "unable to parse 'cell,pack=bad': invalid number"}),
        (422, {"message": "failure writing points to database: partial write: field type conflict"}),
        (400, {"error": "parsing failed for write_lp endpoint", "data": {"line_number": 6}}),
        (400, {"error": "partial write of line protocol occurred", "data": []}),
        (413, {"code": "request too large", "message": "unable to read data: points batch is too large"}),
    ],
)
def test_only_the_bad_lines_of_a_refused_batch_are_rejected(server, status, body):
    server.answer = lambda request: (status, body, {}) if "pack=bad" in request.body else (204, None, {})
    rejected = server.writer.send(RESULTS)
    assert ["pack=bad" in line for line, _ in rejected] == [True] * 5
    assert len(server.stored) == 10


@pytest.mark.parametrize(
    ("status", "message", "cure"),
    [
        (401, f"unauthorized access: Token {TOKEN}", "PACKWATCH_INFLUX_TOKEN"),
        (403, "insufficient permissions for write", "PACKWATCH_INFLUX_TOKEN"),
        (404, 'bucket "packwatch" not found', "a bucket that exists"),
        (400, "Please provide either orgID or org", "--influx-org"),
        (422, "Adding a new database would exceed limit of 5 databases", "limit of 5"),
        (500, "unexpected error writing points to database: timeout", "answered 500"),
        (200, "Welcome to the depot's Wi-Fi", "Is that InfluxDB's address"),
        (302, "", "Is that InfluxDB's address"),
    ],
)
def test_trouble_with_the_server_rejects_nothing(server, status, message, cure):
    server.answer = lambda request: (status, {"message": message}, {"Location": "/login"})
    for attempt in server.writer.probe, lambda: server.writer.send(RESULTS):
        with pytest.raises(UnavailableError, match=cure) as refusal:
            attempt()
        assert TOKEN not in str(refusal.value)
    assert len(server.requests) == 2


def test_retry_after_may_be_a_date(server):
    server.answer = lambda request: (503, None, {"Retry-After": formatdate(time.time() + 900, usegmt=True)})
    with pytest.raises(UnavailableError) as refusal:
        server.writer.send(RESULTS)
    assert 600 < refusal.value.retry_after_s <= 900


def test_a_server_that_hangs_is_given_up_on(server):
    released = threading.Event()
    server.answer = lambda request: released.wait() and (500, None, {})
    with pytest.raises(UnavailableError, match="timed out"):
        InfluxWriter(server.settings.model_copy(update={"influx_timeout_s": 0.2})).send(RESULTS)
    released.set()


def test_the_drain_backs_off_obeys_retry_after_and_keeps_the_order(server, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(delivery, "FIRST_BACKOFF_S", 0.05)
    script = [(429, None, {"Retry-After": "1"}), *[(503, None, {})] * 3]
    server.answer = lambda request: script.pop(0) if script else (204, None, {})
    with Store(StoreSettings(state_dir=tmp_path)) as store:
        sender = OutboxSender(store.outbox("influxdb"), server.writer)
        batch = Batch()
        batch.results("a", [report(float(second), cells=96) for second in range(100)], [])
        store.commit(batch)
        sender.start()
        wait_for(lambda: sender.outbox.depth == 0, "the outbox to empty")
        sender.stop()
    pauses_s = [after.arrived_s - before.arrived_s for before, after in pairwise(server.requests[:5])]
    assert all(pause_s >= least_s for pause_s, least_s in zip(pauses_s, [1, 0.05, 0.1, 0.2], strict=True))
    times_ns = [int(line.split()[-1]) for line in server.stored if line.startswith("pack")]
    assert times_ns == [second * 10**9 for second in range(100)]
    assert caplog.text.count("Results wait in the outbox") == 1


@pytest.mark.parametrize(
    "url", ["localhost:8086", "http://host:port", "http://me:hunter2@host", "ftp://host"]
)
def test_a_bad_address_is_refused_without_its_password(url):
    with pytest.raises(ConfigError, match="--influx-url") as refusal:
        load_config(flags={"influx_url": url})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("key", ["influx_token_file", "influx_ca_file"])
def test_a_missing_file_is_named_at_the_start(tmp_path, key):
    with pytest.raises(ConfigError, match=r"absent.*No such file"):
        InfluxWriter(InfluxSettings(influx_url="https://127.0.0.1:1", **{key: tmp_path / "absent"}))


def test_a_backlog_goes_in_growing_batches_of_several_requests_at_once(server, tmp_path, monkeypatch):
    """InfluxDB 3 answers all that waits at its next flush. The count of flushes is thus the time taken."""
    monkeypatch.setattr("gateway.store.outbox.PEEK_BYTES", 10_000)
    server.writer._request_limit, sends = 40_000, []
    waiting, most = [], []

    def at_the_next_flush(request):
        waiting.append(request)
        time.sleep(0.1)
        most.append(len(waiting))
        waiting.remove(request)
        return 204, None, {}

    server.answer, send = at_the_next_flush, server.writer.send
    monkeypatch.setattr(server.writer, "send", lambda results: sends.append(len(results)) or send(results))
    with Store(StoreSettings(state_dir=tmp_path / "state")) as store:
        sender, batch = OutboxSender(store.outbox("influx"), server.writer), Batch()
        batch.results("car", [report(1e9 + step) for step in range(300)], [])
        store.commit(batch)
        sender.start()
        wait_for(lambda: sender.outbox.depth == 0, "the backlog")
        sender.stop()
    assert (max(sends) > 7 * sends[0], max(most) > 1) == (True, True)
    assert len(server.stored) == len(set(server.stored)) == 300 * 5
