"""The kernel cache, seen from fresh processes that run a small package of kernels."""

import os
import subprocess
import sys
from collections import namedtuple
from enum import IntEnum
from types import ModuleType

import numpy as np
import pytest
from numba import njit, typeof

from cell_agent.kernel_digest import digest, layout

OUTER = """
from cell_agent.compiled import kernel
from toy.inner import scaled

@kernel
def answer(x):
    return scaled(x) + 1
"""
INNER = """
from cell_agent.compiled import inlined
from toy.constants import FACTOR

@inlined
def scaled(x):
    return FACTOR * x
"""
REPORT = "from toy.outer import answer; print(answer(10), sum(answer.stats.cache_hits.values()))"


@pytest.fixture
def toy(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    for name, text in {"__init__": "", "outer": OUTER, "inner": INNER, "constants": "FACTOR = 2"}.items():
        (package / f"{name}.py").write_text(text)
    return package


def run(toy, code=REPORT):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= {"XDG_CACHE_HOME": str(toy.parent / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=toy.parent, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_change_two_imports_away_is_compiled_and_the_old_code_removed(toy):
    assert run(toy) == "21 0"
    (toy / "constants.py").write_text("FACTOR = 3")
    assert run(toy) == "31 0"
    assert len(list(toy.rglob("*.nbc"))) == 1


def test_only_the_kernels_that_a_change_reaches_are_compiled_again(toy):
    inner = toy / "inner.py"
    inner.write_text(INNER.replace("inlined", "kernel"))
    hits = "from toy.inner import scaled; print(sum(scaled._twin.stats.cache_hits.values()))"
    assert run(toy) == "21 0"
    inner.write_text(f"# A remark.\n{inner.read_text()}\ndef unrelated(): pass\n")
    (toy / "constants.py").write_text("FACTOR = 2\nUNUSED = 5")
    assert run(toy) == "21 1"
    (toy / "outer.py").write_text(OUTER.replace("+ 1", "+ 2"))
    assert run(toy, f"{REPORT}; {hits}; print(scaled(4))").split() == ["22", "0", "1", "8"]


@pytest.mark.parametrize(
    ("setup", "value", "before", "after"),
    [
        ("K = {}", "K", "1", "1.0"),
        ("K = np.arange(2000.0); K[1000] = {}", "K[1000]", "1", "2"),
        ("K = (1, (2, {}))", "K[1][1]", "3", "4"),
        ("m = ModuleType('m'); m.n = ModuleType('n'); m.n.K = {}", "m.n.K", "1", "2"),
        ("E = IntEnum('E', dict(A={}))", "E.A", "1", "2"),
        ("T = namedtuple('T', {!r})", "T(1, 2).a", "a b", "b a"),
        ("K = namedtuple('T', {!r})(1, 2)", "K.a", "a b", "b a"),
        ("def g(x={}): return x", "g()", "1", "2"),
        ("g = (lambda k: lambda: k)({})", "g()", "1", "2"),
        ("g = njit(fastmath={})(lambda: 1)", "g()", "True", "False"),
        ("def g(): return f() + {}", "g()", "1", "2"),
        ("g = np.{}", "g(1.0)", "sin", "cos"),
        ("K = {}", "[K for _ in range(2)]", "1", "2"),
    ],
)
def test_the_digest_follows_all_that_a_kernel_reads(setup, value, before, after):
    def of(choice):
        space = {"__name__": "toy", "np": np, "njit": njit}
        space |= {"ModuleType": ModuleType, "IntEnum": IntEnum, "namedtuple": namedtuple}
        exec(f"{setup.format(choice)}\ndef f(): return {value}", space)
        return digest(space["f"])

    assert of(before) == of(before) != of(after)


def test_the_digest_follows_the_order_of_an_arguments_fields():
    one, other = (typeof((namedtuple("T", fields)(1, 2), 0.5)) for fields in ("a b", "b a"))
    assert digest(layout(one)) != digest(layout(other))


def test_a_read_only_install_caches_in_the_users_folder_and_mends_damage(toy):
    (toy / "__pycache__").write_text("")  # keeps even root from writing there
    assert run(toy) == "21 0"
    (index,) = (toy.parent / "cache").rglob("*.nbi")
    index.write_bytes(b"")
    assert run(toy) == "21 0"
    assert run(toy) == "21 1"


def test_kernels_run_with_nowhere_to_cache(toy):
    (toy / "__pycache__").write_text("")
    (toy.parent / "cache").write_text("")
    assert run(toy) == "21 0"


def test_kernels_run_without_numba(toy):
    code = "import sys; sys.modules['numba'] = None; from toy.outer import answer as a; print(a(10), type(a))"
    assert run(toy, code) == "21 <class 'function'>"


@pytest.mark.parametrize(
    "move",
    [
        "sys.modules['cell_agent.kernel_cache'] = None",
        "from cell_agent import kernel_cache; kernel_cache.IndexDataCacheFile = lambda: None",
        "from cell_agent import kernel_cache; kernel_cache.rtsys = None",
        "from numba.core import cpu; del cpu.CPUTargetOptions",
    ],
)
def test_kernels_are_still_compiled_and_cached_when_numbas_internals_have_moved(toy, move):
    code = f"import sys, numba; {move}; {REPORT}"
    assert [run(toy, code), run(toy, code)] == ["21 0", "21 1"]
