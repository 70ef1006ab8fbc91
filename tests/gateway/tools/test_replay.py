import time

import pytest
from click.testing import CliRunner

from gateway.cli.main import cli
from gateway.config.model import Config
from gateway.mqtt import sender as sending
from gateway.mqtt.client import Connection
from tests.service import metrics, simulated, write_log


@pytest.fixture
def run_replay(tmp_path, mosquitto):
    def run(samples, *flags, dated=True):
        log = write_log(tmp_path / "log.csv", samples, dated)
        return CliRunner().invoke(
            cli, ["replay", str(log), "--broker", mosquitto.url, "--pack", "car", *flags]
        )

    return run


def test_it_says_when_nobody_listens(run_replay, monkeypatch):
    monkeypatch.setattr(sending, "FIRST_ANSWER_S", 0.1)
    result = run_replay(simulated(20))
    assert (result.exit_code, result.stdout) == (1, "")
    assert "Nobody is listening" in result.stderr


def test_it_goes_on_where_it_stopped_and_says_when_nothing_is_new(run_replay, serve, mosquitto):
    samples = simulated(100)
    with serve(broker=mosquitto.url) as service:
        assert "used 60" in run_replay(samples[:60], "--speed", "max").stdout
        rest = run_replay(samples, "--speed", "max")
        assert service.store.latest()["car"].time_s == samples.time_s[-1]
        again = run_replay(samples, "--speed", "max")
        assert metrics(service.page_url)["samples_total:used"] == 100
    assert (rest.exit_code, again.exit_code) == (0, 1)
    assert "60 samples are left out" in rest.stderr
    assert "already has data for car up to 2025-03-03 11:23:10 UTC" in again.stderr


@pytest.mark.parametrize(("speed", "lasts_s"), [("max", 0), ("300", 1)])
def test_a_shifted_log_ends_as_its_replay_does(run_replay, serve, mosquitto, speed, lasts_s):
    with serve(broker=mosquitto.url, store_interval_s=0) as service:
        started_s = time.time()
        result = run_replay(simulated(31, start_s=0), "--speed", speed, "--shift-to-now", dated=False)
        assert started_s + lasts_s - 1 <= service.store.latest()["car"].time_s <= time.time()
        assert time.time() - started_s >= lasts_s
    assert "1970" not in result.stderr


def test_the_reason_for_a_refusal_reaches_the_terminal(run_replay, serve, mosquitto):
    with serve(broker=mosquitto.url, layout="16s"):
        result = run_replay(simulated(20), "--speed", "max")
    assert result.exit_code == 1
    assert "it has 6 cells, and --layout says 16" in result.stderr


def test_a_broker_that_restarts_in_the_middle_loses_nothing(serve, mosquitto, monkeypatch):
    monkeypatch.setattr(sending, "RESEND_S", 0.5)
    samples = simulated(90)
    with serve(broker=mosquitto.url), Connection(Config(), url=mosquitto.url) as connection:
        sender = sending.Sender(connection, "car")
        sender.send(samples[:30])
        sender.finish()
        mosquitto.stop(kill=True)
        sender.send(samples[30:60])
        mosquitto.start()
        sender.send(samples[60:])
        assert sender.finish()["used"] == 90


def test_it_says_when_influxdb_does_not_have_the_results_yet(run_replay, serve, mosquitto, monkeypatch):
    monkeypatch.setattr(sending, "STALLED_S", 0.1)
    with serve(broker=mosquitto.url, influx_url=f"http://127.0.0.1:{mosquitto.port}"):
        result = run_replay(simulated(20), "--speed", "max")
    assert result.exit_code == 0
    assert "20 results still wait" in result.stderr
