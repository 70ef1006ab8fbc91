"""Made-up reports and alerts, for tests of what stores and sends them."""

from dataclasses import fields, replace

import numpy as np

from pack_manager.report import Alert, CellFigures, PackFigures, PackReport

START_S = 1_741_000_200.0


def report(time_s=START_S, cells=4, worst_alert=None, **figures):
    """Random figures that depend on the time alone and survive rounding to six digits."""
    random = np.random.default_rng(abs(round(time_s * 1000)))
    pack = {f.name: 1 if f.type is int else random.integers(1000) / 1000 for f in fields(PackFigures)}
    table = random.integers(100_000, size=(len(fields(CellFigures)), cells)) / 100_000
    return PackReport(time_s, PackFigures(**pack | figures), CellFigures(*table), worst_alert)


def alert(raised_s=START_S, **changes):
    return replace(Alert("low_capacity", 3, "warning", raised_s, None, "Cell 3 holds 9.4 Ah."), **changes)
