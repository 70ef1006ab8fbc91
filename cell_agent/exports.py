"""Lets a package import its public names when they are first used, so that `--help` loads no NumPy."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazily(package: str, *modules: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, which finds each name of its `__all__` in the first module that has it."""

    def find(name: str) -> Any:
        if name in import_module(package).__all__:
            for module in (import_module(f"{package}.{module}") for module in modules):
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
