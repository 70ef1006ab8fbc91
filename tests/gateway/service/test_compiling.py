"""The first start's child processes, on a rehearsal of two tiny kernels."""

import os
import subprocess
import sys

import pytest

from gateway.service import compiling

TOY = """
from cell_agent.compiled import kernel

@kernel
def one(x):
    return x + 1

@kernel
def two(x):
    return x + 2

def rehearse(act):
    globals()[act](1)
"""
START = """
import toy
from gateway.service import compiling
compiling.rehearse, compiling.CHILD = toy.rehearse, compiling.CHILD.replace("gateway.pack.rehearsal", {!r})
compiling.load_kernels(["one", "two", "one"], print)
print("from the cache:", len(toy.one.stats.cache_hits), len(toy.two.stats.cache_hits))
"""


def start(folder, childs_module="toy"):
    (folder / "toy.py").write_text(TOY)
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-c", START.format(childs_module)]
    return subprocess.check_output(command, cwd=folder, env=env, text=True).splitlines()


def test_children_compile_and_only_the_first_start_speaks_of_it(tmp_path):
    began, ended, loaded = start(tmp_path)
    assert (began[:21], ended[:11], loaded) == ("Compiling the filters", "Compiled in", "from the cache: 1 1")
    assert start(tmp_path) == ["from the cache: 1 1"]


def test_the_start_does_the_work_of_children_that_fail(tmp_path):
    assert start(tmp_path, "absent")[-1] == "from the cache: 0 0"
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize(("limit", "children"), [("max", 3), ("900000000", 2), ("256000000", 1)])
def test_no_more_children_start_than_a_containers_memory_holds(tmp_path, monkeypatch, limit, children):
    (tmp_path / "memory.max").write_text(f"{limit}\n")
    monkeypatch.setattr(compiling, "CONTAINER_LIMIT", tmp_path / "memory.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2})
    assert compiling._room() == children
