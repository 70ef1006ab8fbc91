"""Keeps compiled kernels on disk, for exactly as long as all that went into them is unchanged.

numba's own cache watches only the kernel's file, though the machine code also holds the functions and
constants that the kernel takes from other files. It is kept in NUMBA_CACHE_DIR if that is set, else beside
the source, else, when the install is read-only, in the user's cache folder.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core import types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher
from numba.core.runtime.nrt import rtsys

from cell_agent.kernel_digest import digest, layout


class Kernel(CPUDispatcher):
    """Other kernels call a twin of it that has no way in from Python, and so compiles sooner."""

    def __init__(self, function: Any, options: dict[str, Any], on_miss: Callable[[], None]) -> None:
        super().__init__(function, targetoptions=options)
        if not hasattr(self, "_cache"):
            raise AttributeError("_cache")
        self._cache = KernelCache(function, options, on_miss)

    @cached_property
    def _twin(self) -> "Kernel":
        return _Callee(self.py_func, self.targetoptions | {"no_cpython_wrapper": True}, lambda: None)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._twin)


class _Callee(Kernel):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it anew for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class KernelCache(FunctionCache):
    """Also survives damaged files and a full disk, which cost only the time to compile."""

    def __init__(self, function: Any, options: dict[str, Any], on_miss: Callable[[], None]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        self._function, self._options, self._on_miss = function, options, on_miss
        is_twin = "no_cpython_wrapper" in options
        self._prefix = f"{function.__module__}.{function.__name__}{'.twin' * is_twin}-"
        IndexDataCacheFile(self.cache_path, self._prefix, "")  # fails here if numba's internals have moved

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._choose_file(sig, target_context)
        try:
            loaded = self._load(sig, target_context)
        except Exception:  # a power cut can leave anything in a file
            loaded = None
            self._remove(lambda other: other.startswith(name))
        if loaded is None:
            self._on_miss()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        self._choose_file(sig, data.target_context)
        self._remove(lambda name: self._digest not in name)
        with suppress(OSError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]

    @cached_property
    def _digest(self) -> str:
        return digest([self._function, self._options])

    def _choose_file(self, sig: Any, target_context: Any) -> str:
        """One for each signature and processor: processes that shared an index could mix its entries up."""
        variant = digest([[layout(kind) for kind in sig], target_context.codegen().magic_tuple()])
        name = f"{self._prefix}{self._digest}-{variant}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._digest)
        return name

    def _load(self, sig: Any, target_context: Any) -> Any:
        """numba's own sets up the whole compiler first, for 8 MB. Machine code needs only the runtime."""
        _skip_blas_probe()
        with suppress(AttributeError, TypeError):  # from a numba whose internals have moved
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]

    def _remove(self, chosen: Callable[[str], bool]) -> None:
        with suppress(OSError):
            for path in Path(self.cache_path).glob(f"{self._prefix}*.nb[ic]"):
                if chosen(path.name):
                    path.unlink()


@cache
def _skip_blas_probe() -> None:
    """numba imports scipy.linalg, for 18 MB and 0.3 s, only to choose how np.convolve is to be compiled."""

    def absent() -> None:
        raise ImportError

    with suppress(ImportError, AttributeError):
        linalg: Any = import_module("numba.np.linalg")
        probe, linalg.ensure_blas = linalg.ensure_blas, absent
        try:
            import_module("numba.np.arraymath")
        finally:
            linalg.ensure_blas = probe
