"""Fixtures that all tests share, and the rule that CI skips only for want of the outside data."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.servers import InfluxDB, Mosquitto

NO_DATA = "needs the public data sets: point PACKWATCH_TEST_DATA at them (CONTRIBUTING.md)"

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public cell tests, pack logs and CAN captures."""
    if not os.environ.get("PACKWATCH_TEST_DATA"):
        pytest.skip(NO_DATA)
    return Path(os.environ["PACKWATCH_TEST_DATA"]).resolve()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture
def influxdb(tmp_path):
    with InfluxDB(tmp_path / "influxdb") as server:
        yield server


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and NO_DATA not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"CI must not skip: {report.longrepr}"
    return report
