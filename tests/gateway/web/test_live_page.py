"""The live page in Chromium, over a store that the real pipeline filled."""

import re
import time
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from gateway.web.access import PASSWORD_VARIABLE
from tests.gateway.web.packs import healthy, keep, weak_cell
from tests.gateway.web.reading import chart, fits_its_window, is_painted, read_out
from tests.results import alert, report


@pytest.fixture
def bus(store, serve):
    keep(store, "bus-7", weak_cell().reports, weak_cell().alerts)
    return serve()


def show_last_hour(page):
    button = page.get_by_role("button", name="1 h").last
    button.click()
    expect(button).to_have_attribute("aria-pressed", "true")


def test_the_list_leads_to_the_weak_cell(bus, store, visit):
    keep(store, "a-rack", healthy().reports)
    page = visit(bus.url)
    expect(page.locator("h1")).to_have_text("1 of 2 packs needs attention")
    first = page.locator("tbody tr").first
    expect(first).to_contain_text("Cell 12: low capacity")
    expect(first).to_contain_text(re.compile(r"weakest 8\d"))
    first.click()
    expect(page.locator(".verdict h2")).to_have_text("Fault: cell 12 needs attention")
    capacity_ah = weak_cell().reports[-1].cells.capacity_ah[11]
    # The arrow and the sign say it without colour.
    expect(page.locator(".cell", has_text="↓")).to_have_text(f"12{capacity_ah:.1f}↓")
    expect(page.locator(".cell:has(.icon.warning)")).to_have_count(1)
    expect(page.locator(".one-cell h2")).to_have_text("Cell 12")


@pytest.mark.parametrize(
    ("series", "width", "scheme"),
    [(16, 320, "light"), (41, 820, "dark"), (96, 390, "dark"), (96, 1280, "light")],
)
def test_every_size_of_pack_fits_the_screen(store, serve, visit, series, width, scheme):
    keep(store, "x" * 64, weak_cell(series).reports, weak_cell(series).alerts)
    page = visit(serve().url, width, color_scheme=scheme)
    expect(page.locator(".cell")).to_have_count(series)
    expect(page.locator(".uplot")).to_have_count(12)
    assert all(is_painted(canvas) for canvas in page.locator("canvas").all())
    assert fits_its_window(page)
    page.get_by_text("All packs").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    assert fits_its_window(page)


def test_a_click_shows_a_cells_history_and_the_address_keeps_it(bus, visit):
    page = visit(bus.url)
    page.get_by_role("button", name="Resistance").click()
    page.get_by_role("button", name="Cell 30:").click()
    expect(page.locator(".one-cell h2")).to_have_text("Cell 30")
    page.reload()
    expect(page.get_by_role("button", name="Resistance", exact=True)).to_have_attribute(
        "aria-pressed", "true"
    )
    voltage_v = weak_cell().reports[-1].cells.voltage_v[29]
    expect(read_out(chart(page.locator(".one-cell"), "Voltage"))).to_contain_text(
        f"Measured {voltage_v:.3f} V"
    )


def test_a_zoomed_chart_follows_a_change_of_span(bus, visit):
    page = visit(bus.url)
    current = chart(page, "Current")
    newest = read_out(current).text_content()
    box = current.locator(".u-over").bounding_box()
    page.mouse.move(box["x"] + 20, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 120, box["y"] + 50, steps=3)
    page.mouse.up()
    expect(read_out(current)).not_to_have_text(newest)
    show_last_hour(page)
    expect(read_out(current)).to_have_text(newest)


def test_the_page_follows_a_pack_from_its_first_sample_to_an_alert(store, serve, visit):
    page = visit(serve().url)
    expect(page.locator("h1")).to_have_text("Waiting for data")
    first, *later = weak_cell().reports
    keep(store, "bus-7", [first])
    expect(page.locator(".verdict h2")).to_contain_text("too little data to clear")
    expect(page.locator(".heading")).to_contain_text(re.compile(r"Receiving.*dated \d+ Mar 2025"))
    keep(store, "bus-7", [*later, replace(later[-1], time_s=time.time())], weak_cell().alerts)
    expect(page.locator(".verdict h2")).to_have_text("Fault: cell 12 needs attention")
    expect(page.locator(".heading")).to_contain_text("Live")


def test_a_healthy_pack_looks_calm_until_it_falls_silent(store, serve, visit):
    keep(store, "rack", healthy().reports, healthy().alerts)
    page = visit(serve().url)
    expect(page.locator(".verdict h2")).to_have_text("Healthy: no cell is weak or out of balance")
    expect(page.locator(".map")).not_to_contain_text(re.compile("[↓↑]"))
    expect(visit(serve(offline_after_s=0).url).locator(".verdict h2")).to_contain_text("as last seen")


def test_the_page_says_when_the_service_is_troubled_or_gone_and_recovers(bus, serve, problems, visit):
    problems.append("InfluxDB is away.")
    page = visit(bus.url)
    expect(page.locator(".notice")).to_have_text("InfluxDB is away.")
    bus.stop()
    expect(page.locator(".notice")).to_contain_text("What you see is out of date.")
    problems.clear()
    serve(http_port=bus.port)
    expect(page.locator(".notice")).to_have_count(0)


def test_a_large_fleet_is_paged_and_searched(store, serve, visit):
    for number in range(1, 61):
        keep(store, f"bus-{number}", [report(severity=0, stale_cells=0)])
    page = visit(serve().url)
    page.get_by_role("button", name="Next").click()
    expect(page.locator("tbody a")).to_have_text([f"bus-{number}" for number in range(51, 61)])
    page.get_by_label("Find a pack").fill("-42")
    expect(page.locator("tbody a")).to_have_text(["bus-42"])


def test_a_wrong_address_is_explained_or_ignored(bus, visit):
    page = visit(f"{bus.url}/#/packs/tram")
    expect(page.locator(".notice")).to_have_text("No pack named 'tram' has reported.")
    page.goto(f"{bus.url}/#/packs/bus-7?cell=999&figure=constructor")
    expect(page.locator(".cell")).to_have_count(41)
    expect(page.locator(".notice")).to_have_count(0)


def test_behind_a_password_a_message_stays_text(store, serve, visit, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, "sesame")
    markup = "<img src=x><b>bold</b>"
    keep(store, "rack", healthy().reports[-1:], [alert(message=markup)])
    page = visit(serve().url, http_credentials={"username": "packwatch", "password": "sesame"})
    expect(page.locator(".findings").first).to_contain_text(markup)
