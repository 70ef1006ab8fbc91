"""Turns a pack's settings into the arguments of python-can's interfaces, which each have their own."""

import difflib
import json
import logging
import subprocess
from typing import Any

from gateway.config.source import SourceSettings
from gateway.errors import ConfigError
from gateway.extras import needs_extra

with needs_extra("can", "Listening to a CAN bus"):
    import can
    from can.util import cast_from_string

LISTEN_ONLY: dict[str, dict[str, Any]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False},
    "nixnet": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "seeedstudio": {"operation_mode": "silent"},
    "slcan": {"listen_only": True},
    "systec": {"state": can.BusState.PASSIVE},
    "vector": {"listen_only": True},
    "socketcan": {},  # the link has the mode, and `acknowledging_link` looks at it
    "udp_multicast": {},  # no wires
    "virtual": {},
}
"""The interfaces swallow a keyword that they do not know, so the wrong one would do nothing."""


def bus_arguments(settings: SourceSettings) -> dict[str, Any]:
    interface = settings.can_interface
    if interface not in can.VALID_INTERFACES:
        known = sorted(can.VALID_INTERFACES)
        close = difflib.get_close_matches(interface.lower(), known, n=1)
        advice = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
        raise ConfigError(f"python-can has no can_interface {interface!r}; {advice}")
    if settings.can_listen_only and interface not in LISTEN_ONLY:
        raise ConfigError(_no_listen_only(interface))
    # python-can logs a line for every bus that failed to open, which would be one a second.
    logging.getLogger("can").setLevel(logging.ERROR)
    defaults = {"fd": True} if interface == "socketcan" else {}  # or the kernel withholds FD frames
    passive = LISTEN_ONLY.get(interface, {}) if _wants_listen_only(settings) else {}
    bitrate = {"bitrate": settings.can_bitrate} if settings.can_bitrate else {}
    place = {"interface": interface, "channel": settings.can_channel}
    return defaults | _options(settings) | passive | bitrate | place


def adapter_warnings(settings: SourceSettings, has_fd_frames: bool) -> list[str]:
    warnings, interface = [], settings.can_interface
    if _wants_listen_only(settings) and not settings.can_listen_only:
        trouble = acknowledging_link(settings) if interface in LISTEN_ONLY else _no_listen_only(interface)
        warnings += [f"can_options.listen_only does nothing here. {trouble}"] if trouble else []
    if (
        has_fd_frames
        and interface not in ("socketcan", "virtual")
        and not {"fd", "timing"} & settings.can_options.keys()
    ):
        warnings.append(
            f"The DBC has CAN FD frames, which {interface} may receive only with can_options.fd = true."
        )
    return warnings


def acknowledging_link(settings: SourceSettings) -> str | None:
    """Why a SocketCAN link is not known to be listen-only. Only root can set that, so it is checked."""
    if settings.can_interface != "socketcan":
        return None
    channel = str(settings.can_channel)
    try:
        command = ["ip", "-details", "-json", "link", "show", "dev", channel]
        shown = subprocess.run(command, capture_output=True, check=True, timeout=5).stdout
        link = json.loads(shown)[0].get("linkinfo", {})
    except (OSError, subprocess.SubprocessError, ValueError, LookupError):
        return f"`ip link show {channel}` failed, so the link is not known to be listen-only. Does it exist?"
    modes = link.get("info_data", {}).get("ctrlmode", [])
    if link.get("info_kind") in ("vcan", "vxcan") or "LISTEN-ONLY" in modes:
        return None
    return (
        f"The link {channel} is not listen-only. As root: ip link set {channel} down && "
        f"ip link set {channel} up type can listen-only on"
    )


def _options(settings: SourceSettings) -> dict[str, Any]:
    return {
        key: cast_from_string(value) if isinstance(value, str) else value
        for key, value in settings.can_options.items()
    }


def _wants_listen_only(settings: SourceSettings) -> bool:
    return settings.can_listen_only or bool(_options(settings).get("listen_only"))


def _no_listen_only(interface: str) -> str:
    return (
        f"python-can cannot make {interface} listen-only. Set that on the adapter itself and leave the key "
        "out, or use the adapter through SocketCAN"
    )
