"""Commands and notifications in a fleet."""

import csv
import io
import json
import time

import pytest
from click.testing import CliRunner

from gateway.cli.main import cli
from gateway.config.commands import TOKEN_VARIABLE
from gateway.sinks.notifier import URLS_VARIABLE
from tests.fleet import PARTITIONS, PASSWORDS
from tests.operating import TOKEN, hot, phone, signed
from tests.results import START_S
from tests.servers import wait_for

SAMPLES = hot(95, START_S) + hot(95, START_S + 86_400)


@pytest.fixture
def run(cluster, influxdb, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    monkeypatch.setenv("PACKWATCH_NATS_PASSWORD", PASSWORDS["worker"])
    where = ["--nats", cluster.nodes[1].url, "--nats-ca-file", cluster.ca_file, "--nats-username", "worker"]
    where += ["--influx-url", influxdb.url]
    return lambda *words: CliRunner().invoke(cli, list(map(str, [*words, *where])), catch_exceptions=False)


def test_a_pack_is_notified_once_acknowledged_renamed_exported_repaired_and_forgotten(
    cluster, influxdb, run, tmp_path, monkeypatch
):
    def listed(what):
        done = run(what, "list", "--json")
        return json.loads(done.stdout)[f"{what}s"] if done.exit_code == 0 else []

    def take_over(rewind=False):
        """To rewind is to be as a worker that was killed before it had saved anything."""
        assert worker.stop() == 0
        if rewind:
            cluster.ask(unsave)
        worker.start()
        wait_for(lambda: len(worker.partitions()) == PARTITIONS, "all partitions")

    async def unsave(client):
        for number in range(PARTITIONS):
            await client.api(
                "STREAM.PURGE.KV_packwatch-checkpoints", filter=f"$KV.packwatch-checkpoints.{number}.>"
            )

    with phone() as hook:
        monkeypatch.setenv(URLS_VARIABLE, hook.url)
        with (
            cluster.worker(tmp_path, influxdb, "packwatch", "--notify-interval-s", 0) as worker,
            cluster.peer("depot") as depot,
            cluster.peer("bus-7") as gateway,
        ):
            hook.status = 503
            gateway.send("packwatch/bus-7/samples", SAMPLES)
            wait_for(lambda: hook.tries and listed("alert"), "the alert, though the phone is away")
            hook.status = 200
            wait_for(lambda: hook.messages, "the notification")
            take_over(rewind=True)

            for peer in (gateway, depot):
                peer.send("packwatch/bus-7/command", signed("bus-7", "forget", time.time()))
            assert run("alert", "silence", "bus-7", "--for", "7d", "--note", 'Seen "today"').exit_code == 0
            assert "bus-7 is now bus-8" in run("pack", "rename", "bus-7", "bus-8").output
            take_over()
            depot.send("packwatch/bus-8/samples", hot(95, START_S + 87_000))
            assert "No pack is named bus-7" in run("alert", "ack", "bus-7").output

            def table(form):
                return list(
                    csv.DictReader(io.StringIO(run("pack", "export", "bus-8", "--format", form).stdout))
                )

            wait_for(lambda: len(table("csv")) > 12, "the new reports")
            assert table("csv")[-1]["cell_2_temperature_c"] == "95"
            assert [(row["date"], row["cell"]) for row in table("daily")][-1] == ("2025-03-03", "4")
            assert "Critical: Cell 2" in run("pack", "export", "bus-8", "--format", "report").stdout
            ((pack,), (alert,)) = listed("pack"), listed("alert")
            assert (pack["pack"], pack["condition"]) == ("bus-8", "critical")
            assert (alert["pack"], alert["mark"]["kind"], alert["mark"]["note"]) == (
                "bus-8",
                "silenced",
                'Seen "today"',
            )

            assert "too little has been learned" in run("pack", "export", "bus-8", "--format", "cell").output
            assert run("pack", "replaced", "bus-8", "--cell", 2).output == "Cell 2 was replaced.\n"
            take_over()
            assert listed("alert") == []

            assert "forgotten" in run("pack", "forget", "bus-8").output
            assert (run("pack", "list").output, listed("alert")) == ("No pack has reported yet.\n", [])
            assert worker.metrics()["packs"] == 0
            assert worker.stop() == 0
    assert hook.titles() == ["bus-7: over temperature of cell 2, critical"]
    assert "Traceback" not in worker.log
