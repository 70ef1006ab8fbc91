import numpy as np

from gateway.config.pack import PackSettings
from gateway.pack.cells import group_model
from gateway.pack.pipeline import PackPipeline
from pack_manager.simulation import Fault, PackSimulator

SETTINGS = PackSettings(cell="chen2013", capacity_ah=10, layout="8s3p")


def test_a_group_holds_its_parallel_cells_together():
    assert group_model(SETTINGS).capacity_ah == 30


def test_reports_the_first_sample_of_each_interval_across_blocks_and_checkpoints():
    faults = [Fault("imbalance", 2, -0.1)]
    samples = PackSimulator(group_model(SETTINGS), 8, faults, step_s=7, start_s=1003).run(2000)
    whole = PackPipeline(SETTINGS, 8, report_interval_s=60).process(samples)

    pieces, pipeline = [], PackPipeline(SETTINGS, 8, report_interval_s=60)
    for start in range(0, 2000, 13):
        pieces.append(pipeline.process(samples[start : start + 13]))
        state, pipeline = pipeline.state(), PackPipeline(SETTINGS, 8, report_interval_s=60)
        assert pipeline.restore(state) == []

    firsts = samples.time_s[np.unique(samples.time_s // 60, return_index=True)[1]].tolist()
    assert [report.time_s for report in whole.reports] == firsts
    assert [report.time_s for piece in pieces for report in piece.reports] == firsts
    np.testing.assert_array_equal(np.concatenate([piece.soc for piece in pieces]), whole.soc)
    assert [alert for piece in pieces for alert in piece.alerts] == whole.alerts != []
