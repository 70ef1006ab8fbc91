"""Decides who may see the page, and who may give commands through it."""

import hmac
import ipaddress
import socket
from collections.abc import Mapping
from urllib.parse import urlsplit

from gateway.config.secrets import read_secret
from gateway.config.web import PASSWORD_VARIABLE, WebSettings
from gateway.errors import ConfigError


class Access:
    def __init__(self, settings: WebSettings) -> None:
        password = read_secret(PASSWORD_VARIABLE, settings.http_password_file)
        self._login = None if password is None else f"{settings.http_user}:{password}".encode()
        machine = socket.gethostname()
        names = ("localhost", machine, f"{machine}.local", settings.http_host, *settings.http_allowed_hosts)
        self._names = {_host_name(name) for name in names} - {None}

    def check_address(self, address: str) -> None:
        """Refuse to face the network without a password."""
        if self._login is None and not ipaddress.ip_address(address).is_loopback:
            raise ConfigError(
                f"--http-host {address} would show the page to the network, so it needs a password: "
                f"set {PASSWORD_VARIABLE} or --http-password-file."
            )

    def knows_host(self, header: str) -> bool:
        """A hostile site can point its own name at this machine, but it cannot be served from our address."""
        name = _host_name(header)
        try:
            ipaddress.ip_address(name or "")
        except ValueError:
            return name in self._names
        return True

    def admits(self, login: tuple[str, str | None] | None) -> bool:
        if self._login is None:
            return True
        return login is not None and hmac.compare_digest(f"{login[0]}:{login[1]}".encode(), self._login)


def is_own_site(headers: Mapping[str, str]) -> bool:
    """Whether a request comes from the page itself, or from no browser. A page can forge neither header."""
    if site := headers.get("Sec-Fetch-Site"):  # it holds behind a proxy too, but plain HTTP lacks it
        return site == "same-origin"
    origin = headers.get("Origin")
    return origin is None or origin.partition("://")[2].lower() == headers.get("Host", "").lower()


def _host_name(host: str) -> str | None:
    """In lower case, without port, brackets or closing dot."""
    try:
        return (urlsplit(f"//{host}").hostname or "").rstrip(".") or None
    except ValueError:
        return None
