"""The shell of every lasting command: it opens its parts in order, works in a thread, and closes them."""

import logging
import threading
from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import Self

import numpy as np

from cell_agent.samples import Samples
from gateway.config.model import Config
from gateway.pack.cells import group_model
from gateway.pack.intake import SampleIntake
from gateway.pack.live import LivePack, Stage
from gateway.pack.monitor import Monitor
from gateway.pack.rehearsal import acts_for
from gateway.service.compiling import load_kernels
from gateway.service.desk import Desk
from gateway.store.store import Store
from gateway.web.server import PageServer

log = logging.getLogger(__name__)

STUCK_S = 60.0
"""A process that shows no life for so long is unhealthy."""


class Process(ABC):
    """Runs from entering to leaving. It sets up no logging and handles no signals."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._stopping = threading.Event()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="service", daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            self._open(parts)
            self._page.start()
            self._thread.start()
            parts.callback(self._thread.join)
            parts.callback(self._stop)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._parts.close()
        if self._failure:
            raise self._failure

    @property
    def running(self) -> bool:
        """False once the work has failed; leaving then raises its error."""
        return self._thread.is_alive()

    @property
    @abstractmethod
    def connected(self) -> bool: ...

    @property
    @abstractmethod
    def idle_s(self) -> float:
        """How long the work has shown no life."""

    @abstractmethod
    def ready_line(self) -> str: ...

    def problems(self) -> list[str]:
        """A sentence for each thing that is wrong."""
        stuck = f"The service has been stuck for {self.idle_s:.0f} s." if self.idle_s > STUCK_S else None
        return list(dict.fromkeys(filter(None, [*self._problems(), stuck])))

    @abstractmethod
    def _open(self, parts: ExitStack) -> None:
        """Open all that `_work` needs, `_open_page` among it. Wrong settings show before the slow steps."""

    @abstractmethod
    def _work(self) -> None:
        """Until `_stopping` is set."""

    @abstractmethod
    def _problems(self) -> list[str | None]: ...

    @abstractmethod
    def _metrics(self) -> bytes:
        """Called from the page's threads, as `_problems` is, so tables are copied first."""

    def _remarks(self) -> list[str]:
        """What the page shows with the problems, though it does not make the service unhealthy."""
        return []

    def _open_page(self, parts: ExitStack, store: Store | None, desk: Desk | None = None) -> None:
        report_age_s = self.config.offline_after_s + self.config.store_interval_s
        self._page = PageServer(
            self.config, store, self.problems, self._metrics, report_age_s, desk, self._remarks
        )
        self.page_url = self._page.url
        parts.callback(self._page.stop)

    def _stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self._failure = error


def warm_up(config: Config, stage: Stage) -> None:
    """Load every pack's cell and the kernels, before any sample has to wait for that."""
    packs = [LivePack(name, config, stage, lambda refusal: None) for name in ("", *config.named_packs())]
    judges = any(isinstance(part, Monitor) for part in packs[0].parts)
    load_kernels([act for pack in packs for act in acts_for(pack.settings, judges)], log.info)
    for pack in packs:
        ones = np.ones((1, pack.count.pinned or max(config.cell_range or [2])))
        voltage_v = group_model(pack.settings).ocv(ones / 2)
        pack.part(SampleIntake).add(Samples(np.zeros(1), np.zeros(1), voltage_v, 25 * ones))
        pack.advance(None)
