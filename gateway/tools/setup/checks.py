"""Tries what a config names, one part after another. It stores nothing, and can run beside the service."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Literal, NamedTuple

from cell_agent.agents import CellAgents
from cell_agent.errors import PackwatchError
from gateway.config.addresses import local_url
from gateway.config.model import Config, PackConfig
from gateway.config.pack import AUTO
from gateway.errors import ServiceError
from gateway.mqtt.embedded import EmbeddedBroker
from gateway.pack.cells import group_model, is_sized
from gateway.service.setup_warnings import setup_warnings
from gateway.sinks.influx import InfluxWriter
from gateway.sinks.notifier import notifiers
from gateway.sinks.uplink import Uplink
from gateway.store.file import lock
from gateway.web.access import Access
from gateway.web.server import listen


class Finding(NamedTuple):
    verdict: Literal["ok", "warning", "failed"]
    part: str
    text: str


def attempt(part: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding("ok", part, check())
    except PackwatchError as error:
        return Finding("failed", part, str(error))


def service_is_running(config: Config) -> bool:
    if not os.access(config.state_dir / "lock", os.W_OK):
        return False
    try:
        lock(config.state_dir).close()
    except ServiceError as error:
        return "in use" in str(error)
    return False


def embedded_url(config: Config) -> str | None:
    """Where the embedded broker of a running service is, if that can be known."""
    return local_url("mqtt", config.embedded_host, config.embedded_port) if config.embedded_port else None


def check_pack(part: str, settings: PackConfig) -> Iterator[Finding]:
    def cell() -> str:
        model = group_model(settings)
        estimator = CellAgents(model, 1, settings.estimator).estimator
        layout = settings.layout or "cells"
        kind = "a chemistry that the voltages will tell" if settings.cell == AUTO else settings.cell
        size = f", {model.capacity_ah:.4g} Ah" * is_sized(settings)
        return f"{layout} of {kind}{size}, estimator {estimator}"

    found = attempt(part, cell)
    yield found
    if found.verdict == "ok" and not is_sized(settings):
        effect = "the size is learned and health stays unknown" if settings.learn else "the SOC is a guess"
        yield Finding("warning", part, f"capacity_ah is not set, so {effect}. Copy it from the nameplate.")


def check_local(config: Config, running: bool) -> Iterator[Finding]:
    yield from (Finding("warning", "config", sentence) for sentence in setup_warnings(config))
    if running:
        yield Finding(
            "ok", "state", f"{config.state_dir} is in use by a running service, so its ports are not tried"
        )
        return
    yield attempt("state", lambda: _state_dir(config))
    yield attempt("page", lambda: _page(config))
    try:
        config.token(config.state_dir)
    except PackwatchError as error:
        yield Finding("failed", "token", str(error))
    if not config.broker:
        yield attempt("broker", lambda: f"the embedded one can listen on {EmbeddedBroker(config).url}")


def check_influx(config: Config) -> Finding:
    def probe() -> str:
        with closing(InfluxWriter(config)) as writer:
            return writer.probe()

    return attempt(
        "database", probe if config.influx_url else lambda: "none is set; results stay in the state folder"
    )


def check_hub(config: Config) -> Iterator[Finding]:
    def probe() -> str:
        with closing(Uplink(config)) as uplink:
            return uplink.probe(list(config.named_packs()))

    if config.forward_to:
        yield attempt("hub", probe)


def check_notifications(config: Config, send: bool) -> Iterator[Finding]:
    try:
        found = notifiers(config).values()
    except PackwatchError as error:
        yield Finding("failed", "notify", str(error))
        return
    for notifier in found:
        yield attempt("notify", notifier.probe) if send else Finding("ok", "notify", f"{notifier.name} loads")


def _state_dir(config: Config) -> str:
    folder = config.state_dir.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))  # noqa: PTH110  never raises
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise ServiceError(f"{nearest} is no folder that you may write to. Choose another state_dir.")
    return f"{folder} {'is writable' if nearest == folder else 'will be created'}"


def _page(config: Config) -> str:
    listen(config, Access(config)).close()
    return f"can be served on {config.http_host}:{config.http_port}"
