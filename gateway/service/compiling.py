"""Has child processes compile the kernels that the cache lacks, side by side.

The compiler never gives its memory back, so a process that stays must not run it.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cell_agent.compiled import runs_from_cache
from gateway.pack.rehearsal import rehearse

CHILD_BYTES = 300_000_000
PARENT_BYTES = 200_000_000
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
POLL_S = 0.05
CHILD = """
import sys
sys.path[:] = sys.argv[2:]
from gateway.pack.rehearsal import rehearse
rehearse(sys.argv[1])
"""


def load_kernels(acts: Iterable[str], tell: Callable[[str], object]) -> None:
    """Those of some acts of the rehearsal. What a child fails to leave in the cache is compiled here."""
    missing = [act for act in dict.fromkeys(acts) if not runs_from_cache(partial(rehearse, act))]
    if not missing:
        return
    at_once, began_s = min(len(missing), _room()), time.monotonic()
    tell(
        f"Compiling the filters for this machine, on {at_once} core{'s' * (at_once > 1)}. This happens once "
        "after an install or upgrade, and takes about half a minute, or several minutes on a small board."
    )
    with suppress(OSError):
        _run_children(missing, at_once)
    for act in missing:
        rehearse(act)
    tell(f"Compiled in {time.monotonic() - began_s:.0f} s.")


def _run_children(acts: list[str], at_once: int) -> None:
    waiting, quiet = acts[::-1], subprocess.DEVNULL
    running: list[subprocess.Popen[bytes]] = []
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                command = [sys.executable, "-P", "-c", CHILD, waiting.pop(), *sys.path]
                running.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
            time.sleep(POLL_S)
            running = [child for child in running if child.poll() is None]
    finally:
        for child in running:
            child.kill()
            child.wait()


def _room() -> int:
    """How many children the cores and the memory have room for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(int(CONTAINER_LIMIT.read_text()))
    return max(min([cores, *((limit - PARENT_BYTES) // CHILD_BYTES for limit in limits)]), 1)
