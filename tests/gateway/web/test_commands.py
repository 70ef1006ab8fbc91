"""The page's buttons and downloads in Chromium, on the real service."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from gateway.config.commands import TOKEN_VARIABLE
from gateway.config.load import load_config
from gateway.roles.services import run_service
from tests.gateway.web.reading import fits_its_window
from tests.operating import TOKEN, hot
from tests.results import START_S
from tests.servers import wait_for
from tests.service import Peer

NOTE = "<img src=x onerror=alert(1)></script>" + "w" * 200


@pytest.fixture
def service(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    keys = {"state_dir": tmp_path, "http_port": 0, "broker": mosquitto.url, "commit_interval_s": 0.05}
    with run_service(load_config(None, keys)) as service, Peer(mosquitto.url) as gateway:
        service.wait_ready()
        gateway.send("packwatch/car/samples", hot(95, START_S) + hot(95, START_S + 86_400))
        wait_for(lambda: service.store.days("car"), "the pack's first day")
        yield service


def test_an_alert_is_silenced_with_the_token_and_its_note_stays_text(service, visit, tmp_path):
    page = visit(service.page_url, 360)
    dialog = page.get_by_role("dialog")
    page.get_by_role("button", name="Silence").click()
    dialog.get_by_label("Note").fill(NOTE)
    dialog.get_by_label("For").first.select_option("1 day")
    dialog.get_by_label("Token").fill("a guess")
    dialog.get_by_role("button", name="Silence").click()
    expect(dialog).to_contain_text("That is not the service's token.")
    dialog.get_by_label("Token").fill(TOKEN)
    dialog.get_by_role("button", name="Silence").click()
    expect(page.locator(".handling .note")).to_have_text(NOTE)
    expect(page.locator(".verdict h2")).to_contain_text("cell 2")
    (event,) = service.store.events("car")
    assert (event.until_s - event.done_s, fits_its_window(page)) == (pytest.approx(86_400), True)

    with page.expect_download() as download:
        page.get_by_role("link", name="Report").click()
    download.value.save_as(file := tmp_path / download.value.suggested_filename)
    report = visit(file.as_uri())
    expect(report.locator(".note")).to_have_text([NOTE] * 2)
    expect(report.locator(".years h2")).to_have_text("Health over the years")
    expect(report.get_by_role("button", name="Notify again")).to_have_count(0)

    page.get_by_role("button", name="Notify again").click()
    expect(dialog.get_by_label("Token")).to_be_hidden()
    dialog.get_by_role("button", name="Notify again").click()
    expect(page.locator(".handling")).to_contain_text("Nobody has acknowledged it.")


class _OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()

    def log_message(self, *line):
        pass


def test_a_page_of_another_site_gets_no_command_through_even_with_the_token(service, browser):
    script = """([url, token]) => Promise.allSettled(["cors", "no-cors"].map((mode) =>
        fetch(url, {method: "POST", mode, headers: {"X-Packwatch-Token": token}, body: '{"action": "ack"}'})
    ))"""
    with ThreadingHTTPServer(("127.0.0.1", 0), _OtherSite) as site, browser.new_page() as page:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        for url, events in ((f"http://127.0.0.1:{site.server_port}", 0), (service.page_url, 1)):
            page.goto(url)
            page.evaluate(script, [f"{service.page_url}/api/v1/packs/car/commands", TOKEN])
            assert len(service.store.events("car")) == events
        site.shutdown()
