"""Compiles the kernels with numba where it is installed; elsewhere the same source runs as it is."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    try:
        from numba import njit
    except ImportError:
        return function
    options |= {"error_model": "numpy", "nogil": True}
    try:
        # numba caches beside the source, or in the user's cache folder when the install is read-only.
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # neither place is writable
        return cast(Function, njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function of scalars, arrays and named tuples at its first call."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return _compile(function, inline="always")
