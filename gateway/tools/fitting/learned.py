"""Fits a cell as the service would learn it: from a pack's log, or from tests that never reach full."""

import math
from collections.abc import Callable, Sequence

from cell_agent.identification.review import describe_limits
from cell_agent.identification.traces import CellLog
from cell_agent.model import CellModel
from cell_agent.parameters import Provenance
from cell_agent.samples import Samples
from gateway.config.model import PackConfig
from gateway.errors import InputError
from gateway.pack.order import OrderGuard
from gateway.pack.pipeline import PackPipeline, reversed_warning
from gateway.sources.log import Log

BETWEEN_TESTS_S = 86400.0
UNANCHORED = (
    "No log rests at full or empty, so the fit is as for a pack. A soc_ref column gives a closer one."
)


def learn_from_pack(log: Log, settings: PackConfig, progress: Callable[[float], None]) -> CellModel:
    pipeline, guard = _pipeline(settings, log.cells), OrderGuard()
    for samples in log:
        pipeline.process(guard.filter(samples))
        progress(log.share_read)
    if log.contradictions:
        raise InputError(f"{log.name}: {log.contradictions[0]}")
    return _cell_file(pipeline, settings, [log.name])


def learn_from_tests(logs: Sequence[CellLog], settings: PackConfig) -> CellModel:
    """They are taken as one cell's life, with a gap between each and the next."""
    pipeline, start_s = _pipeline(settings, 1), 0.0
    for log in logs:
        time_s = log.time_s - log.time_s[0] + start_s
        samples = Samples(time_s, log.current_a, log.voltage_v[:, None], log.temperature_c[:, None])
        pipeline.process(kept := OrderGuard().filter(samples))
        start_s = kept.time_s.max(initial=start_s) + BETWEEN_TESTS_S
    return _cell_file(pipeline, settings, [log.name for log in logs], UNANCHORED)


def _pipeline(settings: PackConfig, series: int) -> PackPipeline:
    return PackPipeline(settings.model_copy(update={"learn": True, "estimator": "ekf"}), series, math.inf)


def _cell_file(pipeline: PackPipeline, settings: PackConfig, logs: list[str], *notes: str) -> CellModel:
    names, parallel = ", ".join(logs), settings.cells_in_parallel
    if pipeline.manager.current_looks_reversed:
        raise InputError(f"{names}: {reversed_warning(settings.current_positive)}")
    try:
        model = pipeline.cell_file()
    except InputError as error:
        size = ""
        if settings.capacity_ah and "--" not in str(error):  # else it names the flag to mend
            size = (
                f" Check --capacity-ah and --parallel too: they make {settings.capacity_ah * parallel:g} Ah."
            )
        raise InputError(f"{names}: {error}{size}") from None
    notes += model.provenance.notes
    if parallel > 1:
        notes += (f"The file is for one of the {parallel} cells in parallel, of {model.capacity_ah:.3g} Ah.",)
    return model.replace(
        provenance=Provenance(logs=tuple(logs), notes=(*notes, describe_limits(model.limits)))
    )
