"""Reads lines whose numbers are all like `-3.712`, as most logs' are, several times as fast as NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import kernel
from cell_agent.samples import Floats

MOST_DIGITS = 15
"""So many are exact in a float, as is their power of ten. The quotient is then what `float` would give."""
POWERS_OF_TEN = np.array([float(10**power) for power in range(MOST_DIGITS + 1)])
NEWLINE, MINUS, ZERO, NINE = b"\n-09"


def plain_numbers(lines: list[str], delimiter: str, point: str, columns: Sequence[int]) -> Floats | None:
    """(lines, columns). None if a line has a quote or lacks a column, or a number is written otherwise."""
    text = "\n".join([*lines, ""])
    if '"' in text or not (columns and delimiter.isascii() and hasattr(_read, "py_func")):
        return None
    wanted = np.zeros(max(columns) + 1, np.bool_)
    wanted[columns] = True
    table = np.empty((len(lines), len(wanted)))
    data = np.frombuffer(bytearray(text, "utf-8", "replace"), np.uint8)
    return table.take(columns, axis=1) if _read(data, ord(delimiter), ord(point), wanted, table) else None


@kernel
def _read(
    data: NDArray[np.uint8], delimiter: int, point: int, wanted: NDArray[np.bool_], table: Floats
) -> bool:
    row = column = whole = digits = 0
    sign, before_point, is_plain = 1.0, -1, True
    for letter in data:
        if ZERO <= letter <= NINE:
            whole, digits = (10 * whole + letter - ZERO) * (digits < MOST_DIGITS), digits + 1
        elif letter in (delimiter, NEWLINE):
            if column < len(wanted) and wanted[column]:
                if not (is_plain and 0 < digits <= MOST_DIGITS and row < len(table)):
                    return False
                decimals = 0 if before_point < 0 else digits - before_point
                table[row, column] = sign * whole / POWERS_OF_TEN[decimals]
            column, whole, digits, sign, before_point, is_plain = column + 1, 0, 0, 1.0, -1, True
            if letter == NEWLINE:
                if column < len(wanted):
                    return False
                row, column = row + 1, 0
        elif letter == point and before_point < 0:
            before_point = digits
        elif letter == MINUS and sign > 0 and not digits and before_point < 0:
            sign = -1.0
        else:
            is_plain = False
    return row == len(table)
