"""The kernel cache, seen from fresh processes that run a small package of kernels."""

import os
import subprocess
import sys

import pytest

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
