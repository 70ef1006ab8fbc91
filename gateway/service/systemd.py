"""Readiness and watchdog, by systemd's notify protocol. Without systemd it does nothing."""

import math
import os
import socket
from contextlib import suppress


def notify(text: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(text.encode(), "\0" + address[1:] if address.startswith("@") else address)


def watchdog_interval_s() -> float:
    """How often to show life; infinity if nobody watches."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
    return int(timeout_us) / 3e6 if timeout_us.isdecimal() and is_ours else math.inf
