"""Without numba, as on a 32-bit gateway, the same source gives the same findings."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cell_agent.library import load_cell
from pack_manager.figures import blank_figures
from pack_manager.memory import Memory
from pack_manager.settings import set_up
from pack_manager.simulation import Fault
from pack_manager.thresholds import Thresholds
from tests.pack_manager.watching import NMC, Watched, simulate


def findings(cell):
    model = load_cell(cell).scaled(100.0)
    faults = [Fault("low_capacity", 2, 0.2), Fault("high_resistance", 5, 1.0)]
    watched = Watched(simulate(8, faults, 6, model, step_s=30), model)
    return [alert.message for alert in watched.changes], watched.step.soc[-1].tolist()


@pytest.mark.parametrize("cell", ["nmc", "lfp"])
def test_the_findings_are_the_same(cell):
    code = (
        "import json, sys; sys.modules['numba'] = None;"
        f"from tests.pack_manager.test_uncompiled import findings; print(json.dumps(findings({cell!r})))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONWARNINGS": "error"},
    )
    messages, soc = json.loads(printed)
    compiled_messages, compiled_soc = findings(cell)
    assert messages
    assert messages == compiled_messages
    np.testing.assert_allclose(soc, compiled_soc, atol=1e-9)


def test_no_field_is_hidden_by_an_attribute_of_numpy_records():
    memory, settings = Memory.blank(1, 1), set_up(NMC, Thresholds(), 100.0, 1000.0).settings
    for array in (memory.pack, memory.cells, memory.slots, settings, *blank_figures(1)):
        assert not set(array.dtype.names) & set(dir(np.record))
