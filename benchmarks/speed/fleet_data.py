"""A 96-cell pack with hours of learning behind it, and the messages that it sends next."""

import json
from functools import cache
from itertools import count
from pathlib import Path
from typing import NamedTuple

from cell_agent.calibration import PERIOD_S
from cell_agent.library import load_cell
from gateway.config.model import Config
from gateway.pack.registry import Registry
from gateway.pack.stages import WHOLE
from gateway.store.batch import Batch
from gateway.store.codec import encode_state
from gateway.store.store import Store
from pack_manager.simulation import PackSimulator
from tests.service import rows_of

CELLS, MODEL = 96, load_cell("nmc")
START_S = 1_741_003_200
MATURE_S = 12 * 3600
"""After so long, every field of a cell has a value."""
LEAD_S = 12
"""A stretch begins so long before a period does, which is when a refit starts."""
STRETCH_ROWS = 100


class Stretch(NamedTuple):
    checkpoint: bytes | None
    rows: list[dict]
    """Those that follow it, a second apart."""

    def message(self, pack: int, second: int, hot: bool = False) -> tuple[str, float, bytes]:
        """Each pack's clock is offset, so that their reports fall due evenly, as a fleet's do."""
        row = self.rows[second]
        row = row | {
            "time": row["time"] + pack % 10,
            "temperatures_c": [85.0 if hot else 24.0, 25.0, 25.0, 24.0],
        }
        payload = json.dumps(row, separators=(",", ":")).encode()
        return f"packwatch/pack-{pack}/samples", row["time"], payload

    def store(self, state_dir: Path, packs: int) -> None:
        if self.checkpoint:
            batch = Batch()
            batch.checkpoints = {f"pack-{pack}": self.checkpoint for pack in range(packs)}
            with Store(Config(state_dir=state_dir)) as store:
                store.commit(batch)


@cache
def samples():
    return PackSimulator(MODEL, CELLS, step_s=1, start_s=START_S).run(2 * MATURE_S)


@cache
def stretch(refits: bool) -> Stretch:
    """The first after `MATURE_S` in which a refit begins, or none does."""
    packs, done = Registry(Config(capacity_ah=MODEL.capacity_ah), WHOLE), 0

    def state_at(row):
        nonlocal done
        packs.add("pack", samples()[done:row])
        packs.advance(None)
        done = row
        return packs.by_name["pack"].state()

    for first in count(MATURE_S - LEAD_S, int(PERIOD_S)):
        checkpoint = encode_state(state_at(first))
        asked = next(
            a for name, a in state_at(first + STRETCH_ROWS).items() if name.endswith("learner.asked")
        )
        if bool(len(asked)) == refits:
            return Stretch(checkpoint, rows_of(samples()[first : first + STRETCH_ROWS]))
    raise AssertionError
