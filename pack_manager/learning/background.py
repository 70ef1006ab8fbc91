"""One thread for all packs' refits, so that none of them holds up the samples."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from os import getpid
from queue import SimpleQueue
from threading import Condition, Lock, Thread
from typing import Any, Generic, TypeAlias, TypeVar
from weakref import ReferenceType, ref

Result = TypeVar("Result")

Queue: TypeAlias = SimpleQueue[ReferenceType["Job[Any]"]]

_busy: set[object] = set()
_quiet = Condition()


def give_way(owner: object, is_busy: bool) -> None:
    """No refit begins while any owner is busy. It would take the interpreter from that one at every turn."""
    if is_busy != (owner in _busy):
        with _quiet:
            (_busy.add if is_busy else _busy.remove)(owner)
            _quiet.notify_all()


class Job(Generic[Result]):
    """Unlike an executor's, it is forgotten with its owner, and keeps no process from ending."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work, self._claimed = work, Lock()
        self._future: Future[Result] = Future()
        _queue_of(getpid()).put(ref(self))

    @property
    def is_done(self) -> bool:
        return self._future.done()

    def result(self) -> Result:
        """Waits for no other job: if this one has not begun, the caller does it."""
        self.run()
        return self._future.result()

    def run(self) -> None:
        if self._claimed.acquire(blocking=False):
            try:
                self._future.set_result(self._work())
            except Exception as error:
                self._future.set_exception(error)


@cache
def _queue_of(process: int) -> Queue:
    """A forked process has none of its parent's threads, and so starts its own."""
    waiting: Queue = SimpleQueue()
    Thread(target=_serve, args=(waiting,), name="learner", daemon=True).start()
    return waiting


def _serve(waiting: Queue) -> None:
    while True:
        claim = waiting.get()
        with _quiet:
            _quiet.wait_for(lambda: not _busy)
        if job := claim():
            job.run()
        del job
