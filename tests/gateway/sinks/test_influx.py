"""The writer and the sender against a real InfluxDB 1.x."""

import math
from contextlib import closing
from dataclasses import asdict, replace
from urllib.request import urlopen

import pytest
import trustme

from gateway.config.influx import InfluxSettings
from gateway.config.store import StoreSettings
from gateway.sinks.destination import UnavailableError
from gateway.sinks.influx import InfluxWriter
from gateway.sinks.outbox_sender import OutboxSender
from gateway.store.batch import Batch
from gateway.store.store import Store
from gateway.tools.operate.influx_archive import InfluxArchive
from pack_manager.report import Suspect, Verdict
from tests.results import START_S, alert, report
from tests.servers import InfluxDB, wait_for


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb"), "max-body-size = 100000") as server:
        yield server


def writer(url, database="packwatch", **settings):
    return InfluxWriter(InfluxSettings(influx_url=url, influx_database=database, **settings))


def reports(count, cells=4):
    return [("bus-7", report(START_S + 10 * step, cells)) for step in range(count)]


def count(server, database, measurement):
    return sum(row["count"] for row in server.query(database, f'SELECT count(soc) FROM "{measurement}"'))


@pytest.mark.parametrize("compress", [False, True])
def test_every_figure_arrives_in_a_database_made_for_it(server, compress):
    database, sent = f"figures-{compress}", report(START_S + 0.123, worst_alert=alert())
    influx = writer(server.url, database)
    influx.compress = compress
    assert "will create it" in influx.probe()
    assert influx.send([("bus-7", sent)]) == []
    assert "accepts writes" in influx.probe()
    tags = {"time": 1_741_000_200_123_000_000, "pack": "bus-7"}
    extras = {"alert_cell": 3, "alert_message": alert().message, "version": 1, "suspects": "[]"}
    extras |= {"verdict": "undecided", "verdict_level": 1, "verdict_reason": sent.verdict.reason}
    assert server.query(database, "SELECT * FROM pack") == [tags | asdict(sent.pack) | extras]
    assert server.query(database, "SELECT * FROM cell GROUP BY cell") == [
        tags | {"cell": f"00{index + 1}"} | {name: row[index] for name, row in asdict(sent.cells).items()}
        for index in range(4)
    ]


def test_suspects_are_read_back_and_a_point_of_an_earlier_release_has_none(server):
    suspects = Suspect(2, 'Cell 2 is 4 ± 1 % "low" \\ \n.'), Suspect(5, "Cells 5-8 move together.", 8)
    sent = replace(report(), verdict=Verdict("suspect", "Cell 2 is low.", suspects))
    influx = writer(server.url, "suspects")
    assert influx.send([("bus-7", sent)]) == []
    earlier = b'pack,pack=old verdict="suspect",verdict_reason="Cell 2 is low.",version=1i'
    urlopen(f"{server.url}/write?db=suspects", earlier).close()
    with closing(InfluxArchive(InfluxSettings(influx_url=server.url, influx_database="suspects"))) as archive:
        assert archive.last_report("bus-7").verdict == archive.latest()["bus-7"].verdict == sent.verdict
        assert [one.verdict for one in archive.history("bus-7", 0, START_S + 1, 10)] == [sent.verdict]
        assert archive.latest()["old"].verdict == replace(sent.verdict, suspects=())


def test_what_is_not_a_number_stays_out(server):
    sent = report(soc=math.nan, soh=math.inf)
    sent.cells.soc[0], sent.cells.soc[1] = math.nan, -math.inf
    for name in sent.cells.__slots__:
        getattr(sent.cells, name)[3] = math.nan
    assert writer(server.url, "nan").send([("a", sent)]) == []
    cells = server.query("nan", "SELECT soc, voltage_v FROM cell GROUP BY cell")
    assert [cell["soc"] for cell in cells] == [None, None, sent.cells.soc[2]]
    assert not {"soc", "soh"} & server.query("nan", "SELECT * FROM pack")[0].keys()


def test_text_stays_text(server):
    database = 'a "b"; DROP DATABASE nan'
    text = 'ä 100% \\" x=1i 1\npack,pack=forged soc=1\\'
    influx = writer(server.url, database)
    assert influx.send([("a", alert(message=text)), ("a", report(worst_alert=alert(message=text)))]) == []
    assert [row["message"] for row in server.query(database, "SELECT * FROM alert")] == [
        text.replace("\n", " ")
    ]
    assert [row["pack"] for row in server.query(database, "SELECT * FROM pack")] == ["a"]
    for pack in "a,b=c", "a soc=1", "a\n", "":
        with pytest.raises(ValueError, match="not a pack id"):
            influx.send([(pack, report())])


def test_a_rise_in_severity_keeps_both_changes(server):
    changes = [alert(1.0), alert(1.0, cleared_s=2.0), alert(2.0, severity="critical")]
    writer(server.url, "rise").send([("a", change) for change in changes])
    rows = server.query("rise", "SELECT last(open) FROM alert GROUP BY severity")
    assert {row["severity"]: row["last"] for row in rows} == {"warning": 0, "critical": 1}


def test_a_request_that_is_too_large_is_split(server):
    assert writer(server.url, "large").send(reports(20, cells=96)) == []
    assert count(server, "large", "cell") == 20 * 96


def test_points_past_retention_are_rejected_and_the_rest_kept(server):
    server.query("", "CREATE DATABASE short WITH DURATION 10000d")
    rejected = writer(server.url, "short").send([*reports(3), ("old", report(1.0)), ("new", report())])
    assert [line.split()[0].rpartition("=")[2] for line, _ in rejected] == ["old"] * 5
    assert "retention" in rejected[0].reason
    assert count(server, "short", "pack") == 4


def test_rejected_lines_are_set_aside_and_block_nothing(server, tmp_path, caplog):
    server.query("", "CREATE DATABASE clash")
    urlopen(f"{server.url}/write?db=clash&precision=s", f'pack soh="good" {START_S:.0f}'.encode()).close()
    with Store(StoreSettings(state_dir=tmp_path)) as store:
        sender = OutboxSender(store.outbox("influxdb"), writer(server.url, "clash"))
        batch = Batch()
        batch.results("a", [report(START_S + s, soh=1.0 if s in (2, 7) else math.nan) for s in range(10)], [])
        store.commit(batch)
        sender.start()
        wait_for(lambda: sender.outbox.depth == 0, "the outbox to empty")
        sender.stop()
    assert (sender.delivery.delivered, sender.delivery.rejected) == (10, 2)
    assert (count(server, "clash", "pack"), count(server, "clash", "cell")) == (8, 40)
    set_aside = (tmp_path / "rejected-influxdb.txt").read_text()
    assert set_aside.startswith("# partial write: field type conflict")
    assert set_aside.count("\npack,pack=a ") == 2
    assert "rejected 2 lines" in caplog.text


def test_an_outage_across_a_restart_loses_nothing(influxdb, tmp_path):
    def serve(steps, then):
        with Store(StoreSettings(state_dir=tmp_path / "state")) as store:
            sender = OutboxSender(store.outbox("influxdb"), writer(influxdb.url))
            sender.start()
            for step in steps:
                batch = Batch()
                batch.results("a", [report(START_S + step)], [])
                store.commit(batch)
                if step == 20:
                    wait_for(lambda: sender.delivery.delivered, "the first points")
                    influxdb.stop(kill=True)
            wait_for(lambda: sender.delivery.problem, "the sender to notice")
            then(sender)
            sender.stop()

    def recover(sender):
        assert sender.delivery.problem == f"Cannot reach InfluxDB at {influxdb.url}: Connection refused."
        influxdb.start()
        wait_for(lambda: sender.outbox.depth == 0, "the outbox to empty")
        assert sender.delivery.problem is None

    serve(range(50), then=lambda sender: None)
    serve(range(50, 100), then=recover)
    stored = influxdb.query("packwatch", "SELECT soc FROM pack")
    assert [row["soc"] for row in stored] == [report(START_S + step).pack.soc for step in range(100)]


def test_passwords_are_checked_and_never_shown(tmp_path, monkeypatch):
    with InfluxDB(tmp_path, "auth-enabled = true") as server:
        server.query("", "CREATE USER gateway WITH PASSWORD 'right-horse' WITH ALL PRIVILEGES")
        monkeypatch.setenv("PACKWATCH_INFLUX_PASSWORD", "wrong-horse")
        influx = writer(server.url, influx_username="gateway")
        with pytest.raises(UnavailableError, match=r"answered 401.*--influx-username") as refusal:
            influx.send(reports(1))
        assert "horse" not in str(refusal.value)
        monkeypatch.setenv("PACKWATCH_INFLUX_PASSWORD", "right-horse")
        assert influx.send(reports(1)) == []


def test_certificates_are_verified(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    with InfluxDB(tmp_path, f'https-enabled = true\nhttps-certificate = "{tmp_path}/server.pem"') as server:
        url, trusting = server.url.replace("http", "https"), {"influx_ca_file": tmp_path / "ca.pem"}
        assert writer(url, **trusting).send(reports(1)) == []
        for doubtful in writer(url), writer(url.replace("127.0.0.1", "localhost"), **trusting):
            with pytest.raises(UnavailableError, match=r"certificate verify failed.*--influx-ca-file"):
                doubtful.send(reports(1))
        with pytest.raises(UnavailableError):
            writer(server.url).send(reports(1))
