"""Installs the dashboards and rules in a running Grafana. All goes by uid, so a repeat only updates."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from grafana_api.grafana_api import GrafanaAPI, GrafanaException

from gateway.errors import ConfigError, ServiceError, innermost_cause
from gateway.tools.grafana.dashboards import dashboards
from gateway.tools.grafana.export import FOLDER, plain
from gateway.tools.grafana.rules import rules

RULES = "/v1/provisioning/alert-rules"
LEFT_TO_THE_USER = ("isPaused", "notification_settings")
EDITABLE = {"X-Disable-Provenance": "true"}
"""Without it Grafana locks the rules against changes in its own pages."""


class Grafana:
    def __init__(self, url: str, token: str, ca_file: Path | None) -> None:
        self.url, self._token = url, token
        parts = urlsplit(url)
        self._api = GrafanaAPI(
            token,
            host=parts.netloc + parts.path,
            protocol=parts.scheme,
            verify=str(ca_file) if ca_file else True,
            timeout=30,
        )

    def push(self, datasource: str | None, with_rules: bool) -> Iterator[str]:
        """Yields a line for each thing installed."""
        source_uid, folder_uid = self._datasource_uid(datasource), self._folder_uid()
        for board in plain(dashboards(source_uid)).values():
            self._call(
                "POST", "/dashboards/db", {"dashboard": board, "folderUid": folder_uid, "overwrite": True}
            )
            yield f"Dashboard {self.url}/d/{board['uid']}"
        if not with_rules:
            return
        installed = {rule["uid"]: rule for rule in self._list(RULES)}
        for rule in plain(rules(source_uid, folder_uid)):
            if before := installed.get(rule["uid"]):
                rule |= {key: before[key] for key in LEFT_TO_THE_USER if key in before}
                self._call("PUT", f"{RULES}/{rule['uid']}", rule)
            else:
                self._call("POST", RULES, rule)
            yield f"Alert rule {rule['title']!r}{' (paused)' if rule.get('isPaused') else ''}"

    def _datasource_uid(self, wanted: str | None) -> str:
        usable = [
            source
            for source in self._list("/datasources")
            if source.get("type") == "influxdb"
            and (source.get("jsonData") or {}).get("version", "InfluxQL") == "InfluxQL"
        ]
        if not usable:
            raise ConfigError(
                f"Grafana at {self.url} has no InfluxDB data source with the query language InfluxQL. "
                "Add one under Connections, for the database that packwatch writes to."
            )
        chosen = [source for source in usable if wanted in (None, source["name"], source["uid"])]
        if len(chosen) != 1:
            names = ", ".join(repr(source["name"]) for source in usable)
            raise ConfigError(f"--datasource must name one of Grafana's InfluxQL data sources: {names}")
        return str(chosen[0]["uid"])

    def _folder_uid(self) -> str:
        for folder in self._list("/folders"):
            if FOLDER in (folder["uid"], folder["title"]):
                return str(folder["uid"])
        self._call("POST", "/folders", {"uid": FOLDER, "title": FOLDER})
        return FOLDER

    def _list(self, path: str) -> list[dict[str, Any]]:
        found = self._call("GET", path) or []
        if not isinstance(found, list):
            raise ServiceError(f"{self.url} does not answer as Grafana does. Check --url.")
        return found

    def _call(self, method: str, path: str, body: Any = None) -> Any:
        try:
            return getattr(self._api, method)(path, json=body, headers=EDITABLE)
        except GrafanaException as error:
            words = " ".join(str(error.message).replace(self._token, "***").split())[:300].rstrip(".")
            refused = error.status_code in (401, 403)
            cure = " Use the token of a service account with the Admin role." if refused else ""
            raise ServiceError(f"Grafana at {self.url} refused {method} {path}: {words}.{cure}") from None
        except (ValueError, TypeError):
            raise ServiceError(f"{self.url} does not answer as Grafana does. Check --url.") from None
        except OSError as error:
            raise ServiceError(f"Cannot reach Grafana at {self.url}: {innermost_cause(error)}.") from None
