"""Puts many figures into a text at once. Formatting them was a quarter of all the live service's work."""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import lean, lean_kernel
from cell_agent.samples import Floats
from gateway.wire.decimals import DIGITS, LARGEST, SMALLEST, Bytes, decimal_of

SLOT = f"%.{DIGITS}g"
WIDEST = len("-1.23456e-100")
MINUS, PLUS, POINT, ZERO, EXPONENT = b"-+.0e"
NULL = tuple(b"null")
ONE, TEN = np.uint64(1), np.uint64(10)
"""Unsigned, since a signed index or quotient is checked for its sign each time, at twice the cost."""


class Template:
    """`fill` gives what `%` would, but `null` for a figure that is not finite.

    A figure within rounding error of the middle between two results may get the other of them.
    """

    def __init__(self, text: str) -> None:
        self._pieces = pieces = text.encode().split(SLOT.encode())
        self._text = np.array(bytearray(b"".join(pieces)))
        self._ends = np.array(list(accumulate(map(len, pieces))), np.uint64)

    def fill(self, figures: Floats) -> bytes:
        if figures.shape != (len(self._pieces) - 1,):  # the kernel checks no bounds
            raise ValueError(f"expected {len(self._pieces) - 1} figures, got {figures.shape}")
        if hasattr(_fill, "py_func"):  # uncompiled, it would be slower than `%`
            out = np.empty(len(self._text) + WIDEST * len(figures), np.uint8)
            if (size := _fill(self._text, self._ends, np.array(figures, float), out)) <= len(out):
                return out[:size].tobytes()
        texts = [(SLOT % one).encode() if math.isfinite(one) else b"null" for one in figures.tolist()]
        return b"".join(piece + text for piece, text in zip(self._pieces, [*texts, b""], strict=True))


@lean_kernel
def _fill(text: Bytes, ends: NDArray[np.uint64], figures: Floats, out: Bytes) -> np.uint64:
    """Returns the size, or more than `out` holds for a figure out of range."""
    size = start = np.uint64(0)
    for slot in range(len(ends)):
        for at in range(ends[slot] - start):
            out[size + np.uint64(at)] = text[start + np.uint64(at)]
        size, start = size + ends[slot] - start, ends[slot]
        if slot == len(figures):
            break
        figure = figures[slot]
        if not math.isfinite(figure):
            for letter in NULL:
                out[size] = letter
                size += ONE
        elif figure and not SMALLEST < abs(figure) < LARGEST:
            return np.uint64(len(out) + 1)
        else:
            out[size] = MINUS
            size = _write(abs(figure), out, size + np.uint64(math.copysign(1.0, figure) < 0))
    return size


@lean
def _write(figure: float, out: Bytes, size: np.uint64) -> np.uint64:
    """Append a figure that is not negative, and return the new size."""
    digits, exponent = decimal_of(figure) if figure else (0, 0)
    is_plain = -4 <= exponent < DIGITS
    whole, decimals = 1 + max(exponent * is_plain, 0), DIGITS - 1 - exponent * is_plain
    point = size + np.uint64(whole)
    out[point], size = POINT, point + ONE + np.uint64(decimals)
    _write_digits(_write_digits(np.uint64(digits), decimals, out, size), whole, out, point)
    while out[size - ONE] == ZERO:
        size -= ONE
    size -= np.uint64(size == point + ONE)
    if is_plain:
        return size
    out[size], out[size + ONE] = EXPONENT, MINUS if exponent < 0 else PLUS
    places = 2 + (abs(exponent) >= 100)
    size += np.uint64(2 + places)
    _write_digits(np.uint64(abs(exponent)), places, out, size)
    return size


@lean
def _write_digits(digits: np.uint64, places: int, out: Bytes, end: np.uint64) -> np.uint64:
    """Put the last so many before `end`, and return the others."""
    for _ in range(places):
        end -= ONE
        digits, out[end] = digits // TEN, np.uint64(ZERO) + digits % TEN
    return digits
