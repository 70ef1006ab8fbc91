"""Puts many figures into a text at once. Formatting them was a quarter of all the live service's work."""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats

DIGITS = 6
"""Significant ones. They resolve 10 microvolts on a cell."""
SLOT = f"%.{DIGITS}g"
WIDEST = len("-1.23456e-100")
SMALLEST, LARGEST = 1e-300, 1e300
"""Beyond these a power of ten would overflow, so Python does the work."""
POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(308)])
MINUS, PLUS, POINT, ZERO, EXPONENT = b"-+.0e"
NULL = tuple(b"null")
Bytes = NDArray[np.uint8]


class Template:
    """`fill` gives what `%` would, but `null` for a figure that is not finite.

    A figure within rounding error of the middle between two results may get the other of them.
    """

    def __init__(self, text: str) -> None:
        self._pieces = pieces = text.encode().split(SLOT.encode())
        self._text = np.array(bytearray(b"".join(pieces)))
        self._ends = np.array(list(accumulate(map(len, pieces))))

    def fill(self, figures: Floats) -> bytes:
        if figures.shape != (len(self._pieces) - 1,):  # the kernel checks no bounds
            raise ValueError(f"expected {len(self._pieces) - 1} figures, got {figures.shape}")
        if hasattr(_fill, "py_func"):  # uncompiled, it would be slower than `%`
            out = np.empty(len(self._text) + WIDEST * len(figures), np.uint8)
            if (size := _fill(self._text, self._ends, np.array(figures, float), out)) >= 0:
                return out[:size].tobytes()
        texts = [(SLOT % one).encode() if math.isfinite(one) else b"null" for one in figures.tolist()]
        return b"".join(piece + text for piece, text in zip(self._pieces, [*texts, b""], strict=True))


@lean_kernel
def _fill(text: Bytes, ends: NDArray[np.int_], figures: Floats, out: Bytes) -> int:
    """Returns the size, or -1 for a figure out of range."""
    size = start = 0
    for slot in range(len(ends)):
        for at in range(start, ends[slot]):
            out[size + at - start] = text[at]
        size, start = size + ends[slot] - start, ends[slot]
        if slot == len(figures):
            break
        figure = figures[slot]
        if not math.isfinite(figure):
            for letter in NULL:
                out[size] = letter
                size += 1
        elif figure and not SMALLEST < abs(figure) < LARGEST:
            return -1
        else:
            out[size] = MINUS
            size = _write(abs(figure), out, size + (math.copysign(1.0, figure) < 0))
    return size


@lean_kernel
def _write(figure: float, out: Bytes, size: int) -> int:
    """Append a figure that is not negative, and return the new size."""
    exponent = math.floor(math.log10(figure)) if figure else 0
    shift = DIGITS - 1 - exponent
    digits = round(figure * POWERS_OF_TEN[shift] if shift >= 0 else figure / POWERS_OF_TEN[-shift])
    if digits >= 10**DIGITS:
        digits, exponent = digits // 10, exponent + 1
    is_plain = -4 <= exponent < DIGITS
    decimals = DIGITS - 1 - exponent * is_plain
    while decimals and digits % 10 == 0:
        digits, decimals = digits // 10, decimals - 1
    size = _write_digits(digits, 1 + max(exponent * is_plain, 0), decimals, out, size)
    if is_plain:
        return size
    out[size], out[size + 1] = EXPONENT, MINUS if exponent < 0 else PLUS
    return _write_digits(abs(exponent), 2 + (abs(exponent) >= 100), 0, out, size + 2)


@lean_kernel
def _write_digits(digits: int, whole: int, decimals: int, out: Bytes, size: int) -> int:
    """With so many places before and after the point."""
    end = size + whole + decimals + (decimals > 0)
    for at in range(end - 1, size - 1, -1):
        if at == size + whole:
            out[at] = POINT
        else:
            digits, out[at] = digits // 10, ZERO + digits % 10
    return end
