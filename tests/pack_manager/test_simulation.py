import numpy as np
import pytest

from cell_agent.samples import Samples
from pack_manager.simulation import Fault, PackSimulator
from tests.pack_manager.watching import NMC


@pytest.mark.parametrize("duty", ["cycling", "commute", "storage", "parked"])
def test_samples_do_not_depend_on_how_many_are_asked_for(duty):
    first, second = (PackSimulator(NMC, 4, [Fault("imbalance", 2, -0.05, 7000)], duty=duty) for _ in range(2))
    whole, pieces = first.run(9000), Samples.concatenate([second.run(rows) for rows in (1, 0, 4999, 4000)])
    np.testing.assert_array_equal(pieces.voltage_v, whole.voltage_v)
    np.testing.assert_array_equal(pieces.current_a, whole.current_a)
    assert 0.05 < first.true_soc.min() < first.true_soc.max() < 1


def test_a_fault_begins_when_told():
    simulator = PackSimulator(NMC, 4, [Fault("self_discharge", 2, 0.24, 3600)], duty="parked")
    simulator.run(720)
    lost = simulator.true_soc[0] - simulator.true_soc
    assert lost[359] == pytest.approx([0, 0, 0, 0], abs=1e-4)
    assert lost[-1] == pytest.approx([0, 0.01, 0, 0], abs=1e-4)


def test_a_fault_needs_a_cell_that_exists():
    with pytest.raises(ValueError, match="no cell 5"):
        PackSimulator(NMC, 4, [Fault("imbalance", 5, 0.1)])
