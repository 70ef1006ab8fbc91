"""The dashboards and rules as JSON, for files and for Grafana's API."""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from gateway.tools.grafana.dashboards import dashboards
from gateway.tools.grafana.rules import GROUP, rules

FOLDER = "packwatch"
"""The title of the folder in Grafana, and its uid."""


def plain(model: Any) -> Any:
    """An SDK model as dicts and lists."""
    return json.loads(JSONEncoder().encode(model))


def export(folder: Path, datasource_uid: str, silent_rule: bool = False) -> list[Path]:
    """Write the files that Grafana provisions from, and return their paths."""
    placement = ("folderUID", "orgID", "ruleGroup")  # in a file, the group says these
    own_rules = [
        {key: value for key, value in rule.items() if key not in placement}
        for rule in plain(rules(datasource_uid, FOLDER, silent_rule))
    ]
    group = {"orgId": 1, "name": GROUP, "folder": FOLDER, "interval": "1m", "rules": own_rules}
    files = {folder / f"dashboards/{name}.json": board for name, board in dashboards(datasource_uid).items()}
    files[folder / "provisioning/alerting/packwatch.json"] = {"apiVersion": 1, "groups": [group]}
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(plain(content), indent=2, sort_keys=True) + "\n", encoding="utf-8")
    return list(files)
