"""Passwords and TLS for a broker connection. Certificates and host names are always verified."""

import ssl
from pathlib import Path

from gateway.config.broker import BrokerSettings
from gateway.config.secrets import read_secret
from gateway.errors import ConfigError


def variable(settings: BrokerSettings, secret: str = "PASSWORD") -> str:
    return f"PACKWATCH_{settings.PREFIX.upper()}_{secret}"


def password(settings: BrokerSettings) -> str | None:
    secret = read_secret(variable(settings), settings.broker_password_file)
    if secret and not settings.broker_username:
        raise ConfigError(f"a broker password is set, but no user: add --{settings.PREFIX}-username")
    return secret


def tls_context(settings: BrokerSettings, url: str, scheme: str = "mqtts") -> ssl.SSLContext | None:
    """None unless the address has the scheme for TLS."""
    authority, certificate, key = settings.broker_ca_file, settings.broker_cert_file, settings.broker_key_file
    unlock = variable(settings, "KEY_PASSWORD")
    if not url.startswith(f"{scheme}:"):
        if authority or certificate:
            raise ConfigError(f"certificates are set, but {url} has no TLS: use {scheme}://")
        return None
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise _unusable(authority, "the certificate authority", error, unlock) from None
    if certificate:
        try:
            # Without a password OpenSSL would ask on the terminal, and a service has none.
            context.load_cert_chain(certificate, key, read_secret(unlock, None) or "")
        except OSError as error:
            what = f"the client certificate with the key in {key or certificate}"
            raise _unusable(certificate, what, error, unlock) from None
    return context


def _unusable(path: Path | None, what: str, error: OSError, unlock: str) -> ConfigError:
    reason = error.strerror
    if isinstance(error, ssl.SSLError):
        reason = f"it is not PEM, or a key does not match or needs {unlock}"
    return ConfigError(f"{path}: cannot load {what}: {reason}")
