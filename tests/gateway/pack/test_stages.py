"""The agent's and the manager's pack without a broker, so that a crash can fall anywhere."""

import json
import zlib
from dataclasses import replace

import numpy as np
import pytest

from gateway.config.model import Config
from gateway.pack import agents as agents_module
from gateway.pack.agents import Agents
from gateway.pack.live import LivePack
from gateway.pack.monitor import Monitor
from gateway.pack.stages import AGENTS_ONLY, MANAGER_ONLY, WHOLE
from gateway.store.codec import decode_state, encode_result, encode_state
from gateway.wire import topics
from gateway.wire.calibration import encode_notice
from gateway.wire.commands import Request, new_command
from gateway.wire.estimates import encode_block
from gateway.wire.events import Notice
from gateway.wire.forwarded import encode_forwarded
from gateway.wire.samples import encode_samples
from pack_manager.report import PackReport
from tests.results import START_S, alert, report
from tests.roles import SPLIT, block, faulty_pack, message


class Kept:
    """A pack with its checkpoint and journal."""

    def __init__(self, stage, **keys):
        self.refusals, self.results = [], []
        self._new = lambda: LivePack("car", Config(parallel=2, **keys), stage, self.refusals.append)
        self.pack, self._told = self._new(), None
        self.checkpoint()

    @property
    def agents(self):
        return self.pack.part(Agents)

    def give(self, leaf, payload):
        of_use = self.pack.receive(leaf, message(payload))
        self.results += [result for result in self.pack.advance(0.0) if not isinstance(result, Notice)]
        self.commit()
        return of_use

    def commit(self):
        self._journal.append(encode_state(self.pack.entry()))

    def checkpoint(self):
        self._state, self._journal = encode_state(self.pack.state()), []

    def crash(self):
        self.pack, self._told = self._new(), None
        self.pack.restore(decode_state(self._state))
        for entry in self._journal:
            self.pack.redo(decode_state(entry))
        self.pack.advance(None)

    def flush_to(self, manager):
        while self.agents.unsent:
            manager.give(topics.AGENT_ESTIMATES, encode_block(self.agents.unsent[0]))
            self.agents.drop_oldest()

    def tell(self, agents):
        """Once for each period, and again after a crash."""
        monitor = self.pack.part(Monitor)
        if monitor.pipeline and self._told != monitor.pipeline.manager.period:
            monitor.pipeline.manager.calibration()  # waits for the refit
            self._told, payload = monitor.notice().period, encode_notice(monitor.notice())
            for agent in agents:
                assert agent.give(topics.CALIBRATION, payload)


def settle(manager, agents):
    """Pass estimates and calibrations to and fro, until the agents hold nothing back."""
    while any(agent.agents.unsent for agent in agents):
        for agent in agents:
            agent.flush_to(manager)
        manager.tell(agents)
    assert not any(agent.pack.backlog for agent in agents)


def stored(results):
    return sorted(map(encode_result, results))


def test_the_results_are_those_of_one_process_whoever_crashes_when():
    samples, random = faulty_pack(1200, step_s=60.0), np.random.default_rng(1)
    samples.voltage_v[500:520, 30] = np.nan
    samples.time_s[750:] -= 7200
    samples = replace(samples, bms_soc=np.full(1200, 0.5), balancing=np.zeros((1200, 41)))
    whole, manager = Kept(WHOLE), Kept(MANAGER_ONLY)
    agents = [Kept(AGENTS_ONLY, cells=cells) for cells in SPLIT]
    for start in range(0, 1200, 30):
        payload = encode_samples(samples[max(start - 5, 0) : start + 30])
        whole.give(topics.SAMPLES, payload)
        for agent in agents:
            agent.give(topics.SAMPLES, payload)
            for kept in (agent, manager):
                random.choice([kept.crash, kept.checkpoint, kept.commit])()
            if random.random() < 0.6:
                agent.flush_to(manager)
                manager.tell(agents)
        if random.random() < 0.6 or start == 1170:
            settle(manager, agents)
    assert {(one.kind, one.cell) for one in whole.pack.open_alerts()} >= {
        ("low_capacity", 23),
        ("imbalance", 35),
    }
    assert stored(manager.results) == stored(whole.results)
    assert manager.refusals == []


def test_a_pack_that_loses_cells_is_followed():
    samples = faulty_pack(60)
    fewer = replace(samples, voltage_v=samples.voltage_v[:, :39], temperature_c=samples.temperature_c[:, :39])
    whole, manager = Kept(WHOLE), Kept(MANAGER_ONLY)
    agents = [Kept(AGENTS_ONLY, cells=cells) for cells in SPLIT]
    for payload in (encode_samples(samples[:30]), encode_samples(fewer[30:])):
        whole.give(topics.SAMPLES, payload)
        for agent in agents:
            agent.give(topics.SAMPLES, payload)
        settle(manager, agents)
    assert manager.results[-1].pack.series == 39
    assert stored(manager.results) == stored(whole.results)
    assert agents[2].refusals[0].detail == "it has 39 cells, and this agent's start at 41"


@pytest.mark.parametrize("cell", [35, None])
def test_agents_follow_a_repair(cell):
    """The low cell is swapped for one as full as its neighbour, between two samples."""
    samples = faulty_pack(240)
    samples.voltage_v[200:, 34] = samples.voltage_v[200:, 33]
    manager, agents = Kept(MANAGER_ONLY), [Kept(AGENTS_ONLY, cells=cells) for cells in SPLIT]
    for rows in (samples[:200], samples[200:]):
        for agent in agents:
            agent.give(topics.SAMPLES, encode_samples(rows))
        settle(manager, agents)
        for kept in (manager, *agents) if len(rows) == 200 else ():
            kept.pack.obey(new_command("car", Request(action="replaced", cell=cell), START_S), START_S)
            kept.checkpoint()
            kept.crash()
    reports = [result for result in manager.results if isinstance(result, PackReport)]
    before, after = (reports[row].cells.model_voltage_v for row in (199, 201))
    assert before[33] - before[34] > 0.04 > 0.01 > abs(after[33] - after[34])
    assert len(reports) == 240
    assert manager.pack.open_alerts() == []


def test_a_message_with_nothing_new_is_confirmed_too():
    samples, manager, agent = faulty_pack(20), Kept(MANAGER_ONLY), Kept(AGENTS_ONLY, cells="1-41")
    for payload in (encode_samples(samples), encode_samples(samples[:5])):
        agent.give(topics.SAMPLES, payload)
        agent.flush_to(manager)
        assert manager.pack.last_message == zlib.crc32(payload)


def test_an_agent_sends_again_only_what_was_unconfirmed_and_keeps_the_newest(monkeypatch):
    samples, agent = faulty_pack(100, step_s=1.0), Kept(AGENTS_ONLY, cells="7")
    agent.give(topics.SAMPLES, encode_samples(samples[:10]))
    agent.agents.drop_oldest()
    agent.give(topics.SAMPLES, encode_samples(samples[10:20]))
    agent.crash()
    assert [(one.row, len(one)) for one in agent.agents.unsent] == [(10, 10)]
    monkeypatch.setattr(agents_module, "UNSENT_READINGS", 85)
    agent.give(topics.SAMPLES, encode_samples(samples[20:]))
    assert [(one.row, len(one)) for one in agent.agents.unsent] == [(20, 80)]
    assert [refusal.reason for refusal in agent.refusals] == ["unsent"]


def test_an_agent_outwaits_a_manager_that_waits_for_a_dead_one_and_then_goes_on_alone(caplog):
    agent = Kept(AGENTS_ONLY, cells="7")
    agent.give(topics.SAMPLES, encode_samples(faulty_pack(100)))
    held = agent.pack.backlog
    agent.pack.advance(2 * agent.pack.config.agent_wait_s)
    assert agent.pack.backlog == held > 0
    agent.pack.advance(600.0)
    assert agent.pack.outcomes["used"] == 100
    assert "let this agent read packwatch/car/calibration" in caplog.text


@pytest.mark.parametrize("payload", [b"{", b'{"version": 2}', b'{"version": 1, "type": "calibration"}'])
def test_an_agent_refuses_what_is_no_calibration(payload):
    agent = Kept(AGENTS_ONLY, cells="7")
    assert not agent.give(topics.CALIBRATION, payload)
    assert agent.refusals[0].reason == "bad_calibration"


def test_settings_that_differ_from_the_agents_are_named(caplog):
    manager = Kept(MANAGER_ONLY, layout="4s")
    assert not manager.give(topics.AGENT_ESTIMATES, encode_block(block(1, 2, [1], series=5)))
    assert manager.refusals[0].detail == "its agent sees 5 cells, and --layout says 4"
    assert manager.give(topics.AGENT_ESTIMATES, encode_block(replace(block(1, 2, [1]), capacity_ah=280)))
    assert "the agent of cells 1-2 takes them for 280 Ah" in caplog.text


def forward(hub, *results):
    return hub.give(topics.FORWARDED, encode_forwarded("car", results))


def test_the_hub_takes_each_result_once_however_it_is_batched():
    raised, cleared, other = alert(START_S + 10), alert(START_S + 10, cleared_s=START_S + 20), alert(cell=1)
    results = [other, report(), raised, report(START_S + 10), cleared, report(START_S + 20)]
    hub = Kept(MANAGER_ONLY)
    forward(hub, *results[:3])
    hub.checkpoint()
    forward(hub, *results[1:5])
    hub.crash()
    forward(hub, *results)
    forward(hub, *results[2:4])
    assert stored(hub.results) == stored(results)
    assert hub.pack.open_alerts() == [other]


def test_the_hub_keeps_reports_after_a_gateways_clock_went_back():
    results = [report(START_S + 10 * step - 7200 * (step > 2)) for step in range(20)]
    hub = Kept(MANAGER_ONLY)
    forward(hub, *results)
    assert stored(hub.results) == stored(results)


def test_alerts_that_a_gateway_has_forgotten_are_cleared():
    hub = Kept(MANAGER_ONLY)
    forward(hub, alert(), alert(cell=1), report())
    forward(hub, alert(START_S + 10))
    assert hub.results[-2:] == [alert(cleared_s=START_S + 10), alert(START_S + 10)]
    forward(hub, report(START_S + 20, open_alerts=0))
    assert alert(cell=1, cleared_s=START_S + 20) in hub.results
    assert hub.pack.open_alerts() == []


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (json.dumps({"version": 1}).encode(), "JSON lines in gzip"),
        (encode_forwarded("car", [report()])[:-9], "one whole gzip stream"),
        (zlib.compress(b" " * 17_000_000, wbits=31), "16,000,000 bytes at most"),
        (zlib.compress(b'{"version": 2}', wbits=31), "it has version 2"),
        (zlib.compress(b"\n" * 10_001, wbits=31), "10,000 forwarded results at most"),
        (encode_forwarded("car", []), "no results"),
        (encode_forwarded("van", [report()]), "it is about van"),
        (encode_forwarded("car", [report(cells=513)]), "--max-cells is 512"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_hub_says_why_it_refuses_a_message(payload, words):
    hub = Kept(MANAGER_ONLY)
    assert not hub.give(topics.FORWARDED, payload)
    assert words in hub.refusals[0].detail
    assert hub.results == []


def test_one_bad_result_does_not_hold_up_the_rest():
    hub = Kept(MANAGER_ONLY)
    assert forward(hub, report(1e12), report())
    assert stored(hub.results) == stored([report()])
    assert "no time in Unix seconds" in hub.refusals[0].detail
