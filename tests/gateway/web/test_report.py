"""report.html and pages of charts, opened from a file in Chromium."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from gateway.web.chart_page import Chart, Line, write_chart_page
from gateway.web.report import LISTED_ALERTS, write_report
from tests.gateway.web.packs import START_S, Run, healthy, simulate, weak_cell
from tests.gateway.web.reading import chart, fits_its_window, is_painted, read_out
from tests.results import alert

MARKUP = '</script><!--<img src=x> {title} & "más"'


@pytest.fixture
def opened(tmp_path, visit):
    def opened(run, title="log.csv", browser=None, **details):
        write_report(tmp_path / "report.html", title, run.reports, run.alerts, **details)
        return visit((tmp_path / "report.html").as_uri(), **browser or {})

    return opened


def test_the_verdict_comes_first_then_evidence_then_data_quality(opened):
    page = opened(weak_cell(), facts={"Cell model": "nmc"}, counts={"Rows": 8640}, notes=["One gap."])
    headings = page.locator("h2").all_text_contents()
    assert headings[:2] == ["Fault: cell 12 needs attention", "Evidence: low capacity"]
    assert headings[-1] == "Data quality"
    expect(page.locator(".quality")).to_contain_text(re.compile("One gap.*Cell modelnmc.*Rows8,640"))
    capacity_ah = weak_cell().reports[-1].cells.capacity_ah[11]
    expect(read_out(chart(page, "Capacity, over time"))).to_contain_text(f"Cell 12 {capacity_ah:.1f} Ah")


def test_any_cell_can_be_opened_on_a_phone(opened):
    page = opened(weak_cell(96), browser={"width": 390, "color_scheme": "dark"}, start_s=START_S)
    page.get_by_role("button", name="Cell 96:").click()
    voltage_v = weak_cell(96).reports[-1].cells.voltage_v[95]
    tip = read_out(chart(page.locator(".one-cell"), "Voltage"))
    expect(tip).to_contain_text(re.compile(rf"23 h \d+ min into the logMeasured {voltage_v:.3f}"))
    assert fits_its_window(page)


def test_one_cell_is_compared_with_nothing(opened):
    page = opened(healthy(1))
    expect(page.locator(".verdict")).to_contain_text("One cell has no others to be compared with")
    expect(page.locator(".map")).to_have_count(0)
    assert is_painted(chart(page, "Voltage").locator("canvas"))


def test_a_single_sample_is_no_clean_bill_of_health(opened):
    page = opened(Run(healthy().reports[:1], []))
    expect(page.locator(".verdict h2")).to_contain_text("too little data")
    assert is_painted(chart(page, "State of charge").locator("canvas"))


def test_doubtful_data_is_part_of_the_verdict(opened):
    page = opened(healthy(), warnings=["The current's sign looks wrong."])
    expect(page.locator(".verdict")).to_contain_text(re.compile("Check the data.*sign looks wrong"))


def test_a_flood_of_alerts_is_cut_short_but_hides_no_open_one(opened):
    cleared = [alert(START_S + n, kind="over_voltage", cleared_s=START_S + n + 1) for n in range(2000)]
    page = opened(Run(healthy().reports, [alert(START_S - 1), *cleared]))
    expect(page.locator(".verdict h2")).to_have_text("Fault: cell 3 needs attention")
    expect(page.get_by_text("Past alerts (2,000)")).to_be_visible()
    expect(page.locator(".past li")).to_have_count(LISTED_ALERTS - 1)


def test_the_headline_names_the_critical_cell_and_a_rise_is_no_recovery(opened):
    alerts = [
        alert(START_S, cleared_s=START_S + 600),
        alert(START_S + 600, severity="critical"),
        alert(cell=5),
    ]
    page = opened(Run(healthy().reports, alerts))
    expect(page.locator(".verdict h2")).to_have_text(
        "Fault: cell 3 needs attention now, with 1 warning besides"
    )
    expect(page.locator(".past")).to_contain_text("for 10 min, then got worse")
    page = opened(Run(healthy().reports, [alert(), alert(kind="over_current", cell=None)]))
    expect(page.locator(".verdict h2")).to_have_text("Fault: the pack and cell 3 need attention")


def test_evidence_stays_when_its_figure_is_unknown_at_the_end(opened):
    *earlier, last = weak_cell().reports
    last = replace(last, cells=replace(last.cells, capacity_ah=np.full(41, np.nan)))
    page = opened(Run([*earlier, last], weak_cell().alerts))
    assert is_painted(chart(page.locator(".evidence"), "Capacity, over time").locator("canvas"))
    expect(page.locator(".cell.unknown")).to_have_count(41)


def test_the_users_text_stays_text(opened):
    page = opened(simulate(4, hours=0.01), MARKUP, facts={MARKUP: MARKUP}, notes=[MARKUP])
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator(".pairs td")).to_have_text(MARKUP)
    assert page.title() == f"{MARKUP} · packwatch"


def test_the_verdict_can_be_read_without_javascript(opened):
    page = opened(weak_cell(), browser={"java_script_enabled": False})
    assert "Warning: Cell 12 holds" in page.locator("body").inner_text()


def test_a_page_of_charts_thins_a_long_line_but_keeps_its_spike(tmp_path, visit):
    x, y = np.arange(500_000.0), np.zeros(500_000)
    y[-200], y[1000:9000] = 77, np.nan
    charts = [
        Chart("Error", "Time, s", "mV", [Line("Fit", x, y), Line("Rests", [5, 1], [2, 3])]),
        Chart("Nothing", "x", "y", [Line("None", [], [])], section="More"),
    ]
    path = tmp_path / "fit.html"
    write_chart_page(path, MARKUP, charts, notes=["Fitted on one log."])
    assert path.stat().st_size < 400_000
    assert "77.0" in path.read_text(encoding="utf-8").partition('id="data"')[2]
    page = visit(path.as_uri())
    assert is_painted(chart(page, "Error").locator("canvas"))
    expect(page.locator(".legend").first).to_have_text("FitRests")
    expect(page.locator(".card").last).to_contain_text(re.compile("More.*No data."))
