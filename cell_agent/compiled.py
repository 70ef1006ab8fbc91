"""Compiles the kernels with numba where it is installed; elsewhere the same source runs as it is."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Fused multiply-add and reciprocals change only the last digit. NaN and infinity keep their meaning.
_LEAN: dict[str, Any] = {"_nrt": False, "fastmath": {"contract", "arcp"}}
_UNDOCUMENTED = ("_nrt", "no_cfunc_wrapper")


def _compile(function: Function, **options: Any) -> Function:
    try:
        from numba import njit
    except ImportError:
        return function
    compiled: Any = njit(**_known(options | _OPTIONS), nogil=True)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        with suppress(RuntimeError):  # no folder is writable, so every start compiles
            _attach_cache(compiled, function)
    return cast(Function, compiled)


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Ours rests on numba's internals. If those have moved, numba's plain cache serves."""
    with suppress(ImportError, AttributeError, TypeError):
        from cell_agent.kernel_cache import KernelCache

        if hasattr(compiled, "_cache"):
            compiled._cache = KernelCache(function)
            return
    compiled.enable_caching()


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Without the undocumented options that this numba lacks. They only save time."""
    offered: list[str] = []
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        offered = dir(CPUTargetOptions)
    return {name: value for name, value in options.items() if name in offered or name not in _UNDOCUMENTED}


def kernel(function: Function) -> Function:
    """Compile a function of scalars, arrays and named tuples at its first call."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return _compile(function, inline="always")


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that creates no array. It then need not count references to those it is given."""
    return _compile(function, **_LEAN, forceinline=False)


def lean(function: Function) -> Function:
    """Let kernels take in a function that creates no array. Called from Python, it runs uncompiled."""
    with suppress(ImportError):
        from numba.extending import register_jitable

        register_jitable(**_known(_OPTIONS | _LEAN), forceinline=True)(function)
    return function
