"""Compiles the kernels with numba where it is installed; elsewhere the same source runs as it is."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    try:
        from numba import njit
    except ImportError:
        return function
    from cell_agent.kernel_cache import KernelCache

    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    compiled: Any = njit(**options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        with suppress(RuntimeError):  # no folder is writable, so every start compiles
            compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function of scalars, arrays and named tuples at its first call."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return _compile(function, inline="always")


def lean(function: Function) -> Function:
    """Compile a function that creates no array, for the innermost loops.

    It counts no references to the arrays it is given, and its callers take in its machine code.
    """
    return _compile(function, _nrt=False, forceinline=True)


def rare(function: Function) -> Function:
    """As `lean`, for a function that is seldom called and so stays out of its caller's loop."""
    return _compile(function, _nrt=False, forceinline=False)
