"""Compiles the kernels with numba where it is installed; elsewhere the same source runs as it is."""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Fused multiply-add and reciprocals change only the last digit. NaN and infinity keep their meaning.
_LEAN: dict[str, Any] = {"_nrt": False, "fastmath": {"contract", "arcp"}}
_UNDOCUMENTED = ("_nrt", "no_cfunc_wrapper")
_only_loading = ContextVar("only_loading", default=False)


class _NotCachedError(Exception):
    pass


def _compile(function: Function, **options: Any) -> Function:
    try:
        from numba import njit
    except ImportError:
        return function
    compiled: Any = njit(**_known(options | _OPTIONS), nogil=True)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        with suppress(RuntimeError):  # no folder is writable, so every start compiles
            compiled = _with_cache(compiled)
    return cast(Function, compiled)


def _with_cache(compiled: Any) -> Any:
    """Ours rests on numba's internals. If those have moved, numba's plain cache serves."""
    with suppress(ImportError, AttributeError, TypeError):
        from cell_agent.kernel_cache import Kernel

        return Kernel(compiled.py_func, compiled.targetoptions, _before_compiling)
    compiled.enable_caching()
    return compiled


def _before_compiling() -> None:
    if _only_loading.get():
        raise _NotCachedError


def runs_from_cache(work: Callable[[], object]) -> bool:
    """Do the work, but give it up at the first kernel that would have to be compiled for the cache."""
    token = _only_loading.set(True)
    try:
        work()
    except _NotCachedError:
        return False
    finally:
        _only_loading.reset(token)
    return True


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
