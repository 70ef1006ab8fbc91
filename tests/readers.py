"""What the tests of the log readers share."""

import re
import shlex
from pathlib import Path

import numpy as np

CASES = Path(__file__).parent / "gateway/sources/cases"
"""Small files with invented values, in the layouts of real logs."""
START_S = 1715940000.0  # 2024-05-17 10:00 UTC


def drive(rows=60, cells=4):
    """Times two seconds apart, a current that is positive when charging, and cells that follow it."""
    current_a = np.round(-30 + 25 * np.sin(np.arange(rows) * 1.1), 1)
    voltage_v = np.round(3.8 + 0.001 * current_a[:, None] + 0.002 * np.arange(cells), 3)
    return START_S + 2 * np.arange(rows), current_a, voltage_v


def table(header, *columns, mark=","):
    """A column is an array, a block of them, or one value for all rows."""
    rows = max(len(column) for column in columns if not np.isscalar(column))
    blocks = [np.full(rows, own) if np.isscalar(own) else np.asarray(own) for own in columns]
    fields = np.column_stack([block.astype(str) for block in blocks])
    return "".join(mark.join(line) + "\n" for line in [*([[header]] if header else []), *fields])


def charge_ah(samples):
    """In and out."""
    steps = samples.current_a[1:] * np.diff(samples.time_s) / 3600
    return steps[steps > 0].sum(), -steps[steps < 0].sum()


def advised_flags(message):
    """Each flag that a message names, with its value."""
    found = re.findall(r"(--[a-z-]+) ('[^']*'|[^\s,;]*[^\s,;.])", message)
    return [[flag, *shlex.split(value)] for flag, value in found]
