"""Runs `packwatch` in a process of its own, forked from one that has the imports and the kernels loaded.

That saves each start two seconds. `PACKWATCH` is for the tests that are about a fresh interpreter.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import chdir, suppress
from multiprocessing import forkserver
from pathlib import Path
from tempfile import TemporaryDirectory

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.preloaded"])


class Forked:
    """As much of `subprocess.Popen` as the tests use. The output is appended to two files."""

    def __init__(self, arguments, out_path, error_path, env=None):
        with chdir(Path(__file__).parents[1]):  # where the server finds `tests`
            forkserver.ensure_running()
        self.arguments = list(map(str, arguments))
        self._process = _context.Process(
            target=_main, args=(self.arguments, out_path, error_path, dict(env or os.environ)), daemon=True
        )
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.arguments, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def packwatch(*arguments, env=None, timeout=None):
    """Run the command to its end, as a user would."""
    with TemporaryDirectory() as folder:
        paths = Path(folder, "out"), Path(folder, "error")
        process = Forked(arguments, *paths, env)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, status, *(path.read_text() for path in paths))


def _main(arguments, out_path, error_path, env):
    for number, path in enumerate((out_path, error_path), start=1):
        with path.open("ab") as file:
            os.dup2(file.fileno(), number)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["packwatch", *arguments]
    from gateway.cli.main import main

    main()
