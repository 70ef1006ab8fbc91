"""What report.html costs for three months of a 96-cell pack: python -m benchmarks.report"""

import shutil
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from gateway.config.pack import PackSettings
from gateway.pack.cells import group_model
from gateway.pack.pipeline import PackPipeline
from gateway.web.report import write_report
from pack_manager.simulation import DAY_S, Fault, PackSimulator

CELLS, DAYS, STEP_S, REPORTS = 96, 90, 60.0, 600


def drawing_cpu_s(path: Path) -> float:
    """The CPU time of the tab's main thread until the charts are drawn."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab = page.context.new_cdp_session(page)
        tab.send("Performance.enable")
        page.goto(path.as_uri())
        page.wait_for_function("document.querySelectorAll('.plot:not([hidden]):empty').length === 0")
        metrics = tab.send("Performance.getMetrics")["metrics"]
    return next(metric["value"] for metric in metrics if metric["name"] == "ThreadTime")


def main() -> None:
    settings = PackSettings(capacity_ah=50)
    faults = [Fault("low_capacity", 23, 0.1), Fault("self_discharge", 61, 0.002)]
    simulator = PackSimulator(group_model(settings), CELLS, faults, step_s=STEP_S, duty="commute")
    pipeline = PackPipeline(settings, CELLS, DAYS * DAY_S / REPORTS)
    reports, alerts, estimating_s = [], [], 0.0
    pipeline.process(simulator.run(10))  # compiles
    for _ in range(DAYS):
        samples = simulator.run(round(DAY_S / STEP_S))
        started_s = time.process_time()
        results = pipeline.process(samples)
        estimating_s += time.process_time() - started_s
        reports += results.reports
        alerts += results.alerts
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        started_s = time.process_time()
        write_report(path, "benchmark", reports, alerts, start_s=0)
        writing_s = time.process_time() - started_s
        print(f"size     {path.stat().st_size / 1e6:.1f} MB")
        print(f"writing  {writing_s:.3f} s of CPU, {writing_s / estimating_s:.1%} of the estimation's")
        print(f"opening  {drawing_cpu_s(path):.2f} s of CPU")


if __name__ == "__main__":
    main()
