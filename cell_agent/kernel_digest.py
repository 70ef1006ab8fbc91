"""Digests of exactly what goes into a kernel's machine code, so that no other change has it compiled again.

That is its bytecode and options, those of every function that it calls, the constants that they read, and
the layout of its arguments.
"""

import re
from collections.abc import Iterator
from enum import EnumMeta
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_ADDRESS = re.compile(r" at 0x\w+>")
_LIBRARIES = ("builtins", "math", "numba", "numpy")
"""numba has its own code for their functions, and its cache knows numba's version."""


def digest(value: object) -> str:
    """Call it only once the modules of all functions in the value are fully imported."""
    called: list[FunctionType] = []
    parts = [_build_digest(), _describe(value, called)]
    for function in called:  # which grows meanwhile
        text, callees = _describe_function(function)
        parts.append(text)
        called += [callee for callee in callees if callee not in called]
    return sha256("".join(parts).encode()).hexdigest()[:16]


def layout(kind: Any) -> object:
    """Of a numba type, whose own name leaves out a named tuple's fields and an enum's values."""
    members = [layout(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "instance_class", None), members


@cache
def _describe_function(function: FunctionType) -> tuple[str, list[FunctionType]]:
    """Its own part of a digest, and the functions that it names."""
    code, called = function.__code__, list[FunctionType]()
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    read = _looked_up(function.__globals__, sorted(set(_names(code))), ())
    return _describe([code, function.__defaults__, function.__kwdefaults__, enclosed, read], called), called


def _looked_up(space: dict[str, Any], names: list[str], inside: tuple[ModuleType, ...]) -> dict[str, object]:
    """Bytecode lists globals and attributes together, so each name is tried on each module that is used."""
    found = {name: space[name] for name in names if name in space}
    for name, value in found.items():
        if isinstance(value, ModuleType) and value not in inside and not _is_library(value.__name__):
            found[name] = _looked_up(vars(value), names, (*inside, value))
    return found


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _describe(value: Any, called: list[FunctionType]) -> str:
    """A function of ours is only named, and added to `called`."""
    describe = partial(_describe, called=called)
    match value:
        case CodeType():
            arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            steps = value.co_code, value.co_exceptiontable, value.co_consts, value.co_names
            return describe([value.co_qualname, arguments, steps])
        case FunctionType() if not _is_library(value.__module__):
            called.append(value)
            return f"{value.__module__}.{value.__qualname__}"
        case _ if hasattr(value, "py_func"):
            return describe([value.py_func, value.targetoptions])
        case EnumMeta():
            members: Any = value.__members__
            return describe([repr(value), {name: member.value for name, member in members.items()}])
        case type() if hasattr(value, "_fields"):
            return describe([repr(value), value._fields, getattr(value, "_field_defaults", None)])
        case FunctionType() | ModuleType():
            return value.__name__
        case np.ndarray():
            return describe([str(value.dtype), value.shape, value.tobytes()])
        case dict():
            return describe(sorted(value.items()))
        case set() | frozenset():
            return str(sorted(map(describe, value)))
        case tuple() | list():
            return f"{describe(type(value))}({','.join(map(describe, value))})"
    return _ADDRESS.sub("", repr(value))


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@cache
def _build_digest() -> str:
    """These files choose the options, and how kernels call each other."""
    files = (Path(__file__).with_name(name) for name in ("compiled.py", "kernel_cache.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
