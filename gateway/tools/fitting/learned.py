"""Fits a cell as the service would learn it: from a pack's log, or from tests that never reach full."""

import math
from collections.abc import Callable, Sequence

from cell_agent.identification.traces import CellLog
from cell_agent.model import CellModel
from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.pack.order import OrderGuard
from gateway.pack.pipeline import PackPipeline, reversed_warning
from gateway.sources.log import Log

BETWEEN_TESTS_S = 86400.0


def learn_from_pack(log: Log, settings: PackConfig, progress: Callable[[float], None]) -> CellModel:
    pipeline, guard = _pipeline(settings, log.cells), OrderGuard()
    for samples in log:
        pipeline.process(samples[guard.keep(samples)])
        progress(log.share_read)
    if log.contradictions:
        raise InputError(f"{log.name}: {log.contradictions[0]}")
    return _cell_file(pipeline, settings, [log.name])


def learn_from_tests(logs: Sequence[CellLog], settings: PackConfig) -> CellModel:
    """They are taken as one cell's life, with a gap between each and the next."""
    pipeline, start_s = _pipeline(settings, 1), 0.0
    for log in logs:
        time_s = log.time_s - log.time_s[0] + start_s
        pipeline.process(Samples(time_s, log.current_a, log.voltage_v[:, None], log.temperature_c[:, None]))
        start_s = time_s.max() + BETWEEN_TESTS_S
    return _cell_file(pipeline, settings, [log.name for log in logs])


def _pipeline(settings: PackConfig, series: int) -> PackPipeline:
    return PackPipeline(settings.model_copy(update={"learn": True, "estimator": "ekf"}), series, math.inf)


def _cell_file(pipeline: PackPipeline, settings: PackConfig, logs: list[str]) -> CellModel:
    try:
        if pipeline.manager.current_looks_reversed:
            raise InputError(reversed_warning(settings.current_positive))
        model = pipeline.cell_file()
    except InputError as error:
        raise InputError(f"{', '.join(logs)}: {error}") from None
    return model.replace(provenance=model.provenance.replace(logs=tuple(logs)))
