"""Remakes docs/images/page.png: python -m tests.gateway.web.screenshot"""

import shutil
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings
from gateway.store.store import Store
from gateway.web.server import PageServer
from pack_manager.simulation import Fault
from tests.gateway.web.packs import keep, simulate

PICTURE = Path(__file__).parents[3] / "docs" / "images" / "page.png"
HOURS = 23


def main():
    faults = Fault("low_capacity", 23, 0.1), Fault("high_resistance", 7, 0.6)
    run = simulate(41, *faults, hours=HOURS, start_s=time.time() - 3600 * HOURS)
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(StoreSettings(state_dir=folder)) as store,
        PageServer(WebSettings(http_port=0), store, list, bytes) as server,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 1000}, device_scale_factor=1.5)
        keep(store, "bus-7", run.reports, run.alerts)
        page.goto(f"{server.url}/#/packs/bus-7?figure=capacity_ah&cell=23")
        page.wait_for_selector(".cells canvas")
        cells = page.locator(".cells").bounding_box()
        clip = {"x": 0, "y": 0, "width": 1200, "height": cells["y"] + cells["height"] + 11}
        page.screenshot(path=PICTURE, clip=clip, full_page=True)


if __name__ == "__main__":
    main()
