"""Writes a figure per sample and cell as CSV, a block at a time."""

from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from cell_agent.samples import Floats

TIME_DECIMALS = 3
FIGURE_DECIMALS = 5
LARGEST_EXACT = 2.0**53
PADDING = 0


class CellTable:
    """Columns `time_s`, `cell_1`, `cell_2`, ... NaN is an empty field."""

    def __init__(self, file: BinaryIO, cells: int) -> None:
        self._file = file
        file.write(",".join(["time_s", *(f"cell_{n}" for n in range(1, cells + 1))]).encode() + b"\n")

    def append(self, time_s: Floats, figures: Floats) -> None:
        rows = np.hstack((_fields(time_s[:, None], TIME_DECIMALS), _fields(figures, FIGURE_DECIMALS)))
        rows[:, -1] = ord("\n")
        self._file.write(rows.tobytes().translate(None, bytes([PADDING])))


def _fields(values: Floats, decimals: int) -> NDArray[np.uint8]:
    """Each row's values as padded text, a comma after each.

    Taking one digit of all values at once is many times faster than formatting them one by one.
    """
    scaled = np.rint(values * 10.0**decimals)
    known = np.abs(scaled) < LARGEST_EXACT
    magnitude = np.where(known, np.abs(scaled), 0)
    largest = int(magnitude.max(initial=0))
    rest = magnitude.astype(np.min_scalar_type(largest))
    whole_digits = len(str(largest // 10**decimals))
    point = 1 + whole_digits
    text = np.empty((*values.shape, point + decimals + 2), np.uint8)
    text[..., 0] = np.where(scaled < 0, ord("-"), PADDING)
    text[..., point] = ord(".")
    for place in (*range(point + decimals, point, -1), *range(point - 1, 0, -1)):
        higher = rest // 10
        digit = rest - 10 * higher + ord("0")
        text[..., place] = digit if place >= point - 1 else np.where(rest > 0, digit, PADDING)
        rest = higher
    text[~known] = PADDING
    text[..., -1] = ord(",")
    return text.reshape(len(values), values.shape[1] * text.shape[-1])
