"""Medians for kernels, which must not allocate."""

import math

from cell_agent.compiled import lean_kernel
from cell_agent.samples import Floats

SIGMAS_PER_MEDIAN_DEVIATION = 1.48


@lean_kernel
def median(values: Floats, count: int) -> float:
    """Of the first `count` values, which it reorders (Wirth's selection). NaN if there are none."""
    if count == 0:
        return math.nan
    middle, low, high = count // 2, 0, count - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right
    below = values[middle] if count % 2 else values[0]
    for k in range(middle):
        below = max(below, values[k])
    return float(below + values[middle]) / 2


@lean_kernel
def middle_and_scatter(values: Floats, length: int, spare: Floats) -> tuple[float, float]:
    """The median of the values that are not NaN, and a sigma from their median deviation.

    Of two values either may be the odd one, so their scatter is 0. That of fewer is NaN.
    """
    count = 0
    for k in range(length):
        if not math.isnan(values[k]):
            spare[count] = values[k]
            count += 1
    middle = median(spare, count)
    if count < 3:
        return middle, 0.0 if count == 2 else math.nan
    for k in range(count):
        spare[k] = abs(spare[k] - middle)
    return middle, SIGMAS_PER_MEDIAN_DEVIATION * median(spare, count)
