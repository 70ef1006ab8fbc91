"""The addresses of servers: those that the settings name, and our own."""

from contextlib import suppress
from urllib.parse import urlsplit


def check_url(url: str, schemes: tuple[str, str], example: str, login: str = "") -> str:
    """For a validator: an address that is safe to print. `login` is the prefix of its login's keys."""
    if "@" in url:
        cure = f": use {login}_username and PACKWATCH_{login.upper()}_PASSWORD"
        raise ValueError(
            f"must not hold credentials{cure if login else ', which come from the environment or a file'}"
        )
    with suppress(ValueError):  # from a port that is no number, or a host name that cannot be encoded
        parts = urlsplit(url)
        is_bare = parts.port != 0 and not parts.query and ("http" in schemes or parts.path in ("", "/"))
        if parts.scheme in schemes and is_bare and (parts.hostname or "").encode("idna"):
            return url.rstrip("/")
    raise ValueError(f"must look like {example}")


def check_http_url(url: str, example: str) -> str:
    return check_url(url, ("http", "https"), example)


def check_broker_url(url: str, login: str) -> str:
    """A bare host means plain MQTT."""
    example = "mqtt://localhost:1883, or mqtts://host:8883 for TLS"
    return check_url(
        (url if "://" in url else f"mqtt://{url}").rstrip("/"), ("mqtt", "mqtts"), example, login
    )


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def local_url(scheme: str, host: str, port: int) -> str:
    """Where this machine reaches a server of its own that listens on `host`."""
    host = host.strip("[]")
    return f"{scheme}://{host_and_port({'0.0.0.0': '127.0.0.1', '::': '::1'}.get(host, host), port)}"
