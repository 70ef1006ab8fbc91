"""Times a whole process."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

PACKWATCH = (sys.executable, "-m", "gateway")


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    cpu_s: float


def cost(*command: object, runs: int = 3, env: dict[str, str] | None = None, cwd: object = None) -> Cost:
    """That of the quickest run."""
    costs = []
    for _ in range(runs):
        # A child's peak memory starts from its parent's, so a small Python stands in between.
        done = subprocess.run(
            [sys.executable, "-S", __file__, *map(str, command)],
            env=os.environ | (env or {}),
            cwd=cwd,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(done.stderr)
        costs.append(Cost(*map(float, done.stdout.split())))
    return min(costs)


if __name__ == "__main__":
    started_s = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
    print(time.perf_counter() - started_s, usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime)
    sys.exit(os.waitstatus_to_exitcode(status))
