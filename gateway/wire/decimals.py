"""Figures at the digits with which packwatch gives them out, and those digits in the fewest bits."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cell_agent.compiled import kernel, lean
from cell_agent.samples import Floats

DIGITS = 6
"""Significant ones. They resolve 10 microvolts on a cell."""
MOST_EXPONENT = 300
SMALLEST, LARGEST = 10.0**-MOST_EXPONENT, 10.0**MOST_EXPONENT
"""Beyond these a power of ten would overflow."""
POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(308)])
LOG10_OF_2 = math.log10(2)
LEAST_DIGITS, PER_DECADE = 10 ** (DIGITS - 1), 9 * 10 ** (DIGITS - 1)

# A figure's rank is its place among all that have DIGITS digits. A column holds its least rank, the step
# between its ranks, whether it has signs, and a width. A code of that width follows for each figure.
UNKNOWN, ZERO, FIRST_CODE = range(3)
RANK_BITS, STEP_BITS, WIDTH_BITS = 30, 3, 5
SPARE_BYTES = 5
"""Enough for a column's head, and for any one code."""
Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]


def pack_columns(columns: Sequence[Floats]) -> bytes:
    """Cells are much alike, so a figure takes about two bytes. One that is not finite comes back as NaN."""
    figures = np.concatenate(columns, dtype=float)
    ends = np.array(list(accumulate(map(len, columns))), np.int64)
    out = np.empty(SPARE_BYTES * (len(figures) + len(ends)), np.uint8)
    return out[: _pack(figures, ends, np.empty(len(figures), np.int64), out)].tobytes()


def unpack_columns(data: bytes, lengths: Sequence[int]) -> Floats:
    """All columns, one after the other. Raises `ValueError` unless the data holds just so many figures."""
    ends = np.array(list(accumulate(lengths)), np.int64)
    figures = np.empty(ends[-1])
    if min(lengths) < 0 or _unpack(np.frombuffer(bytearray(data), np.uint8), ends, figures) != len(data):
        raise ValueError("its figures do not fit their number")
    return figures


@lean
def decimal_of(figure: float) -> tuple[int, int]:
    """The digits of a figure between `SMALLEST` and `LARGEST`, and the exponent of the first."""
    exponent = math.floor((math.frexp(figure)[1] - 1) * LOG10_OF_2)
    scaled = _shifted(figure, DIGITS - 1 - exponent)
    if scaled >= 10**DIGITS - 0.5:
        exponent += 1
        scaled = _shifted(figure, DIGITS - 1 - exponent)
    return int(np.rint(scaled)), exponent


@lean
def _shifted(figure: float, places: int) -> float:
    return float(figure * POWERS_OF_TEN[places] if places >= 0 else figure / POWERS_OF_TEN[-places])


@kernel
def _pack(figures: Floats, ends: Integers, ranks: Integers, out: Bytes) -> int:
    """Returns the size."""
    size = start = held = bits = 0
    for end in ends:
        least, most, signed = 2**RANK_BITS - 1, 0, 0
        for at in range(start, end):
            magnitude = abs(figures[at])
            ranks[at] = (ZERO if magnitude <= SMALLEST else UNKNOWN) - FIRST_CODE
            if SMALLEST < magnitude < LARGEST:
                digits, exponent = decimal_of(magnitude)
                ranks[at] = rank = (exponent + MOST_EXPONENT) * PER_DECADE + digits - LEAST_DIGITS
                least, most = min(least, rank), max(most, rank)
            signed |= magnitude < LARGEST and math.copysign(1.0, figures[at]) < 0
        places, step = DIGITS - 1, LEAST_DIGITS  # a BMS's readings end in zeros
        for at in range(start, end):
            while places and ranks[at] >= 0 and ranks[at] % step:
                places, step = places - 1, step // 10
        width = 1
        while (max(most - least, 0) // step + FIRST_CODE) >> width:
            width += 1
        held |= (((least << STEP_BITS | places) << 1 | signed) << WIDTH_BITS | width) << bits
        bits += RANK_BITS + STEP_BITS + 1 + WIDTH_BITS
        for at in range(start, end + 1):
            while bits >= 8:
                out[size], size, held, bits = held & 255, size + 1, held >> 8, bits - 8
            if at < end:
                rank = int(ranks[at])
                code = FIRST_CODE + (rank if rank < 0 else (rank - least) // step if places else rank - least)
                is_negative = int(code != UNKNOWN and math.copysign(1.0, figures[at]) < 0)
                held, bits = held | (code << signed | is_negative) << bits, bits + width + signed
        start = end
    out[size] = held
    return size + (bits > 0)


@kernel
def _unpack(data: Bytes, ends: Integers, figures: Floats) -> int:
    """Returns the size that was read, or -1."""
    size = start = held = bits = least = step = signed = 0
    for end in ends:
        wanted = RANK_BITS + STEP_BITS + 1 + WIDTH_BITS
        for at in range(start - 1, end):
            while bits < wanted:
                if size == len(data):
                    return -1
                held, size, bits = held | int(data[size]) << bits, size + 1, bits + 8
            code, held, bits = held & (1 << wanted) - 1, held >> wanted, bits - wanted
            if at < start:
                signed, rest = code >> WIDTH_BITS & 1, code >> WIDTH_BITS + 1
                least, step = rest >> STEP_BITS, int(POWERS_OF_TEN[rest & 2**STEP_BITS - 1])
                wanted = (code & 2**WIDTH_BITS - 1) + signed
                continue
            figure = math.nan if code >> signed == UNKNOWN else 0.0
            if code >> signed >= FIRST_CODE:
                rank = least + ((code >> signed) - FIRST_CODE) * step
                decade, digits = rank // PER_DECADE, rank % PER_DECADE + LEAST_DIGITS
                if decade > 2 * MOST_EXPONENT:
                    return -1
                figure = _shifted(float(digits), decade - MOST_EXPONENT - (DIGITS - 1))
            figures[at] = -figure if code & signed else figure
        start = end
    return size
