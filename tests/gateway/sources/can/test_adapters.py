import json
import re
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

import can
import pytest
from can.interfaces import BACKENDS

from gateway.config.model import PackConfig
from gateway.errors import ConfigError
from gateway.sources.can.adapters import LISTEN_ONLY, acknowledging_link, adapter_warnings, bus_arguments
from gateway.sources.open import open_source


def settings(interface, **keys):
    return PackConfig(dbc="41s2p", can_interface=interface, can_channel="can0", **keys)


@pytest.fixture
def link(tmp_path, monkeypatch):
    """Has `ip` describe the link so."""

    def link(**info):
        (tmp_path / "ip").write_text(f"#!/bin/sh\necho '{json.dumps([{'linkinfo': info}])}'\n")
        (tmp_path / "ip").chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path))
    return link


@pytest.mark.parametrize("interface", [name for name, own in LISTEN_ONLY.items() if own])
@pytest.mark.parametrize("keys", [{"can_listen_only": True}, {"can_options": {"listen_only": "True"}}])
def test_listen_only_becomes_a_keyword_that_the_interface_reads(interface, keys):
    origin = Path(find_spec(BACKENDS[interface][0]).origin)
    source = "".join(
        path.read_text() for path in (origin.parent.glob("*.py") if origin.stem == "__init__" else [origin])
    )
    ((keyword, value),) = LISTEN_ONLY[interface].items()

    assert re.search(rf'\b{keyword}(: \S+ = |=)|get\("{keyword}"', source)
    assert bus_arguments(settings(interface, **keys))[keyword] == value


def test_listen_only_is_refused_where_it_cannot_be_had_and_the_old_option_warns():
    with pytest.raises(ConfigError, match="cannot make gs_usb listen-only"):
        open_source(settings("gs_usb", can_listen_only=True))

    assert (
        "does nothing here"
        in adapter_warnings(settings("gs_usb", can_options={"listen_only": True}), False)[0]
    )


def test_a_socketcan_link_is_opened_only_once_it_is_listen_only(link, monkeypatch):
    monkeypatch.setattr(can, "Bus", lambda **arguments: pytest.fail("opened"))
    assert "not known to be listen-only" in acknowledging_link(settings("socketcan"))
    link(info_kind="can", info_data={"ctrlmode": ["FD"]})
    with closing(open_source(settings("socketcan", can_listen_only=True))) as source:
        assert "ip link set can0 up type can listen-only on" in source.problem

    link(info_kind="can", info_data={"ctrlmode": ["LISTEN-ONLY"]})
    assert acknowledging_link(settings("socketcan")) is None


def test_fd_frames_are_asked_for_on_socketcan_and_mentioned_elsewhere():
    assert bus_arguments(settings("socketcan"))["fd"] is True
    assert bus_arguments(settings("socketcan", can_options={"fd": False}))["fd"] is False
    assert "can_options.fd = true" in adapter_warnings(settings("pcan"), has_fd_frames=True)[0]
    assert adapter_warnings(settings("pcan", can_options={"fd": True}), has_fd_frames=True) == []
