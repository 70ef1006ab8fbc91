"""Notifications through the real Apprise, to a web hook and a mail server on loopback."""

import email
import email.policy
import io
import logging

import pytest
from aiosmtpd.controller import Controller

from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.sinks.bulletin import bulletin_of
from gateway.sinks.destination import UnavailableError
from gateway.sinks.notifier import URLS_VARIABLE, notifiers
from gateway.wire.events import Mark, Notice
from tests.forked import packwatch
from tests.operating import hot, phone
from tests.results import START_S, alert
from tests.servers import free_port, wait_for
from tests.service import Peer

END_S = START_S + 60
SEEN = Mark("acknowledged", 0.0, "@everyone")


def notice(change, mark=None, **changes):
    return "bus-7", Notice(change, START_S, alert(**changes), mark)


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


@pytest.fixture
def mailbox():
    server = Controller(
        mails := Mailbox(), hostname="127.0.0.1", port=free_port(), server_hostname="localhost"
    )
    server.start()
    mails.url = f"mailto://127.0.0.1:{server.port}?from=packwatch@example.org&to=owner@example.org"
    yield mails
    server.stop()


@pytest.mark.parametrize(
    ("notices", "title"),
    [
        ([notice("raised")], "warning"),
        ([notice("raised"), notice("reminder")], "warning"),
        ([notice("cleared", cleared_s=END_S)], "cleared"),
        ([notice("raised"), notice("cleared", cleared_s=END_S)], "came and went"),
        (
            [notice("cleared", cleared_s=END_S), notice("raised", raised_s=END_S, severity="critical")],
            "now critical",
        ),
        ([notice("worse")], "has got worse"),
        ([notice("raised"), notice("marked", SEEN)], None),
        ([notice("raised", SEEN), notice("restated"), notice("marked")], None),
        ([notice("raised", severity="info")], None),
    ],
)
def test_only_the_last_word_on_an_alert_is_told(notices, title):
    bulletin = bulletin_of(notices, "warning")
    assert (bulletin and bulletin.title) == (title and f"bus-7: low capacity of cell 3, {title}")


def test_a_flood_is_one_short_message_with_the_worst_first():
    flood = [notice("raised", cell=cell) for cell in range(1, 300)] + [
        notice("raised", cell=None, severity="critical")
    ]
    title, body, severity = bulletin_of(flood, "warning")
    assert (title, severity) == ("bus-7: low capacity of the pack, critical, and 299 more", "critical")
    assert (body.count("bus-7: "), "And 280 more" in body, len(body) < 2000) == (20, True, True)


def test_each_url_gets_its_severities_and_text_stays_text(tmp_path, mailbox):
    words = "Cell 3 is at 80 °C <b>& rising</b>."
    with phone() as hook:
        (tmp_path / "urls").write_text(f"# Mine\n{hook.url}\n\ncritical={mailbox.url}\n")
        for notifier in notifiers(Config(notify_file=tmp_path / "urls")).values():
            notifier.send([notice("raised")])
            notifier.send([notice("raised", severity="critical", message=words)])
    assert [message["type"] for message in hook.messages] == ["warning", "failure"]
    assert hook.messages[1]["message"].startswith(words)
    (mail,) = mailbox
    assert mail["Subject"] == "bus-7: low capacity of cell 3, critical"
    assert mail.get_content_type() == "text/plain"
    assert words in " ".join(mail.get_body(["plain"]).get_content().split())


def test_a_critical_alert_waits_a_tenth_of_the_interval_and_what_is_not_told_starts_no_wait(monkeypatch):
    with phone() as hook:
        monkeypatch.setenv(URLS_VARIABLE, hook.url)
        (notifier,) = notifiers(Config(notify_interval_s=10_000)).values()
        notifier.send([notice("raised", severity="info")])
        assert notifier.wait_s([notice("raised")]) <= 0
        notifier.send([notice("raised")])
    assert 9000 < notifier.wait_s([notice("raised")]) <= 10_000
    assert 0 < notifier.wait_s([notice("raised"), notice("raised", cell=1, severity="critical")]) <= 1000


@pytest.fixture
def log(caplog):
    """All that would reach stderr. `caplog` also listens to loggers that do not propagate."""
    caplog.set_level(logging.DEBUG)
    logging.getLogger().addHandler(handler := logging.StreamHandler(text := io.StringIO()))
    yield text
    logging.getLogger().removeHandler(handler)


def test_no_failure_shows_the_url(monkeypatch, log):
    with phone() as hook:
        hook.status, closed = 401, f"127.0.0.1:{free_port()}"
        urls = {
            hook.url: "answers 401. Check the URL",
            f"json://me:s3cret@{closed}/s3cret": "cannot be reached",
        }
        urls[f"mailto://me:s3cret@{closed}?from=a@example.org&to=s3cret@example.org"] = "cannot be reached"
        for url, words in urls.items():
            monkeypatch.setenv(URLS_VARIABLE, url)
            with pytest.raises(UnavailableError, match=rf"^Notification URL 1 \(.*\) {words}") as failure:
                notifiers(Config())["notify-1"].probe()
            assert "s3cret" not in str(failure.value)
    for url in ("s3cret", "nosuch://s3cret", "tgram://s3cret", "urgent=json://127.0.0.1/s3cret"):
        monkeypatch.setenv(URLS_VARIABLE, f"{hook.url} {url}")
        with pytest.raises(ConfigError, match="cannot use URL number 2") as failure:
            notifiers(Config())
        assert "s3cret" not in str(failure.value)
    assert "s3cret" not in log.getvalue()


def test_an_outage_and_a_restart_lose_none_and_hold_up_no_other_url(serve, monkeypatch, log):
    with phone() as failing, phone() as working:
        failing.status = 503
        monkeypatch.setenv(URLS_VARIABLE, f"{failing.url} {working.url}")
        with serve(notify_interval_s=0) as service, Peer(service.broker_url) as peer:
            for count, pack in enumerate(["car", "van"], start=1):
                peer.send(f"packwatch/{pack}/samples", hot(95, START_S))
                wait_for(lambda count=count: len(working.messages) == count, "the notification")
            wait_for(service.problems, "the trouble to show")
            assert service.problems() == ["Notification URL 1 (JSON) answers 503. It may be down."]
        failing.status = 200
        with serve() as service:
            wait_for(lambda: not any(service.store.status().outbox_depth.values()), "the outboxes")
    assert failing.titles() == ["car: over temperature of cell 2, critical, and 1 more"]
    assert len(working.messages) == 2
    assert ("answers 503" in log.getvalue(), "s3cret" in log.getvalue()) == (True, False)
    assert not [
        path
        for path in service.config.state_dir.rglob("*")
        if path.is_file() and b"s3cret" in path.read_bytes()
    ]


def test_check_sends_a_test_to_each_url(tmp_path, mailbox):
    with phone() as hook:
        hook.status = 404
        (tmp_path / "urls").write_text(f"{mailbox.url}\n{hook.url}\n")
        flags = (
            "--notify-file",
            tmp_path / "urls",
            "--state-dir",
            tmp_path,
            "--http-port=0",
            "--embedded-port=0",
        )
        done = packwatch("check", *flags, "--listen-s=0")
    assert (done.returncode, [mail["Subject"] for mail in mailbox]) == (1, ["packwatch: a test"])
    assert "failed  notify: Notification URL 2 (JSON) answers 404" in done.stdout
    assert "s3cret" not in done.stdout + done.stderr
