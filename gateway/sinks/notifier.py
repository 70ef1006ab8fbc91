"""A phone, a chat or a mailbox as a destination, through Apprise.

Its URL is a secret, and Apprise's own messages may quote it. So none of those is ever passed on.
"""

import logging
import math
import re
import time
from typing import Any, cast

from gateway.config.notify import NotifySettings
from gateway.config.secrets import read_secret
from gateway.errors import ConfigError
from gateway.extras import needs_extra
from gateway.sinks.bulletin import Bulletin, bulletin_of
from gateway.sinks.destination import Rejected, UnavailableError
from gateway.wire.results import PackResults
from pack_manager.report import Severity

URLS_VARIABLE = "PACKWATCH_NOTIFY_URLS"
ENTRY = re.compile(r"(?:(info|warning|critical)=)?(.*)")
CRITICAL_FRACTION = 0.1
"""Of `notify_interval_s`."""
TYPES = {"critical": "failure", "warning": "warning", "info": "info", None: "success"}
STATUS = re.compile(r"(?:error|status)\W{1,3}([45]\d\d)\b", re.IGNORECASE)


def notifiers(settings: NotifySettings) -> dict[str, "Notifier"]:
    """By the name of their outbox, which goes by their place in the list: a mended URL keeps what waits."""
    text = read_secret(URLS_VARIABLE, settings.notify_file) or ""
    entries = [
        entry for line in text.splitlines() if not line.lstrip().startswith("#") for entry in line.split()
    ]
    return {f"notify-{n}": Notifier(n, entry, settings) for n, entry in enumerate(entries, start=1)}


class Notifier:
    only_notices = True
    most_batches = 1

    def __init__(self, number: int, entry: str, settings: NotifySettings) -> None:
        with needs_extra("notify", "A notification"):
            import apprise

        logging.getLogger(apprise.LOGGER_NAME).propagate = False
        logging.getLogger("urllib3").setLevel(logging.CRITICAL)
        severity, url = cast(re.Match[str], ENTRY.match(entry)).groups()
        asset = apprise.AppriseAsset(
            app_id="packwatch", app_desc="packwatch", image_url_mask="", image_url_logo=""
        )
        service: Any = apprise.Apprise.instantiate(url, asset=asset)
        if service is None:
            raise ConfigError(
                f"{settings.notify_file or URLS_VARIABLE}: Apprise cannot use URL number {number}, which "
                "is not shown since it is a secret. It must look like ntfys://ntfy.sh/my-topic, or "
                "critical=ntfys://... for only such alerts. https://github.com/caronc/apprise has each form."
            )
        if "overflow=" not in url:  # a service that refused a long text would hold up all that follows
            service.overflow_mode = apprise.OverflowMode.SPLIT
        self._apprise = apprise.Apprise(service, asset=asset)
        self.mildest = cast(Severity, severity or settings.notify_severity)
        self.name = f"Notification URL {number} ({service.service_name})"
        self.summary = f"notifying by {service.service_name}"
        self._interval_s, self._sent_s = settings.notify_interval_s, -math.inf

    def wait_s(self, results: PackResults) -> float:
        if (bulletin := bulletin_of(results, self.mildest)) is None:
            return 0.0
        interval_s = self._interval_s * (CRITICAL_FRACTION if bulletin.severity == "critical" else 1)
        return self._sent_s + interval_s - time.monotonic()

    def send(self, results: PackResults) -> list[Rejected]:
        if bulletin := bulletin_of(results, self.mildest):
            self._tell(bulletin)
            self._sent_s = time.monotonic()
        return []

    def probe(self) -> str:
        levels = "only critical alerts" if self.mildest == "critical" else f"alerts from {self.mildest} up"
        self._tell(Bulletin("packwatch: a test", f"This is how you will hear of {levels}.", "info"))
        return f"{self.name} took a test message, and gets {levels}"

    def close(self) -> None:
        pass

    def _tell(self, bulletin: Bulletin) -> None:
        result = self._apprise.notify(
            bulletin.body, bulletin.title, TYPES[bulletin.severity], "text", log_level=logging.WARNING
        )
        if not result:
            raise UnavailableError(
                f"{self.name} {_cause(' '.join(entry.message for entry in result.logs()))}"
            )


def _cause(messages: str) -> str:
    if status := STATUS.search(messages):
        cure = "It may be down." if status[1].startswith("5") else "Check the URL and its token."
        return f"answers {status[1]}. {'It asks for fewer messages.' if status[1] == '429' else cure}"
    if "connection error" in messages.lower():
        return "cannot be reached, or refuses the login. Check the network, and the URL's host and password."
    return "does not take the message. `apprise -vv -b test URL` shows why."
