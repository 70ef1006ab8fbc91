"""What each kind of process makes a pack of."""

from functools import partial

from gateway.pack.agents import Agents
from gateway.pack.attention import Attention
from gateway.pack.backlog import MonitorBacklog
from gateway.pack.diary import Diary
from gateway.pack.estimate_intake import EstimateIntake
from gateway.pack.intake import SampleIntake
from gateway.pack.live import LivePack, Part, Stage
from gateway.pack.monitor import Monitor
from gateway.pack.pacing import Pacer
from gateway.pack.relay import Relay


def _whole(pack: LivePack, exactly_once: bool = False) -> list[Part]:
    monitor = Monitor(pack)
    backlog = MonitorBacklog(pack, monitor)
    return [SampleIntake(pack, backlog.hold, exactly_once=exactly_once), backlog, monitor, *_records(pack)]


def _agents_only(pack: LivePack) -> list[Part]:
    agents = Agents(pack)
    return [
        SampleIntake(pack, agents.pacer.hold, agents.first_cell, agents.owe_receipt),
        agents.pacer,
        agents,
    ]


def _manager_only(pack: LivePack) -> list[Part]:
    """It reads no samples, but can finish those that `packwatch run` left in the journal."""
    monitor = Monitor(pack)
    backlog = MonitorBacklog(pack, monitor)
    intakes = SampleIntake(pack, backlog.hold), backlog, EstimateIntake(pack, monitor.process), Relay(pack)
    return [*intakes, monitor, *_records(pack)]


def _records(pack: LivePack) -> list[Part]:
    return [Attention(pack), Diary()]


WHOLE = Stage(SampleIntake.LEAVES, _whole)
WHOLE_FROM_STREAM = Stage(SampleIntake.LEAVES, partial(_whole, exactly_once=True))
AGENTS_ONLY = Stage(SampleIntake.LEAVES + Pacer.LEAVES, _agents_only, judges=False)
MANAGER_ONLY = Stage(EstimateIntake.LEAVES + Relay.LEAVES, _manager_only)
