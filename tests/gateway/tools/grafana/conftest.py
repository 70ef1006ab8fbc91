import json
from pathlib import Path

import pytest

COMMITTED = Path(__file__).parents[4] / "deploy" / "grafana"


@pytest.fixture(scope="session")
def committed():
    return COMMITTED


@pytest.fixture(scope="session")
def boards():
    return {path.stem: json.loads(path.read_text()) for path in COMMITTED.glob("dashboards/*.json")}


@pytest.fixture(scope="session")
def rules():
    (group,) = json.loads((COMMITTED / "provisioning/alerting/packwatch.json").read_text())["groups"]
    return {rule["uid"].removeprefix("packwatch-"): rule for rule in group["rules"]}
