"""Starts `packwatch` with this script's arguments for each line on stdin, and prints the process id.

Forking a process that has its imports and kernels loaded makes forty starts affordable.
"""

import os
import sys

import influxdb_client  # noqa: F401

from gateway.cli.main import main
from gateway.config.model import Config
from gateway.pack.stages import WHOLE
from gateway.service.process import warm_up

warm_up(Config(), WHOLE)
for _ in sys.stdin:
    if (child := os.fork()) == 0:
        os.dup2(2, 1)
        main()
    print(child, flush=True)
    sys.stdin.readline()  # until then the id stays this child's, even if it has ended
    os.waitpid(child, 0)
    print("ended", flush=True)
