"""Keeps compiled kernels on disk, for exactly as long as all the source in them is unchanged.

numba's own cache watches only the kernel's file, though the machine code also holds the functions and
constants that the kernel takes from other files. It is kept in NUMBA_CACHE_DIR if that is set, else beside
the source, else, when the install is read-only, in the user's cache folder.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime.nrt import rtsys

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)
_OWN_PACKAGES = ("cell_agent", "pack_manager", "gateway")


class KernelCache(FunctionCache):
    """Also survives damaged files and a full disk, which cost only the time to compile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        self._prefix = f"{function.__module__}.{function.__name__}-"
        self._digest = _digest(Path(function.__code__.co_filename), function.__module__)
        # With the digest in the files' names, nothing that other source left behind is even opened.
        name = self._prefix + self._digest
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba's own sets up the whole compiler first, for 8 MB. Machine code needs only the runtime."""
        _skip_blas_probe()
        try:
            with suppress(AttributeError, TypeError):  # from a numba whose internals have moved
                rtsys.initialize(target_context)
                return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:  # a power cut can leave anything in a file
            self._remove(lambda name: True)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._remove(lambda name: self._digest not in name)
        with suppress(OSError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]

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


@cache
def _digest(path: Path, module: str) -> str:
    """Of a module's source, and that of all our modules that it imports, however indirectly."""
    root = path.parents[min(module.count("."), len(path.parents) - 1)]
    packages = (*_OWN_PACKAGES, module.partition(".")[0])
    found, waiting = {path}, [path]
    while waiting:
        new = _imports(waiting.pop(), root, packages) - found
        found |= new
        waiting += new
    return sha256(b"".join(_source(file) for file in sorted(found))).hexdigest()[:16]


@cache
def _imports(path: Path, root: Path, packages: tuple[str, ...]) -> frozenset[Path]:
    names = []
    for parent, children, plain in _IMPORT.findall(_source(path)):
        module = (parent or plain).decode()
        if module.partition(".")[0] in packages:
            names += [module, *(f"{module}.{child}" for child in re.findall(r"\w+", children.decode()))]
    files = (root / f"{name.replace('.', '/')}.py" for name in names)
    return frozenset(file for file in files if file.is_file())


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()
