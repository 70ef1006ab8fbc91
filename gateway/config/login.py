"""The login to a broker, a hub or a cluster. Certificates and host names are always verified."""

import ssl
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import model_validator

from gateway.config.secrets import read_secret
from gateway.config.section import Section
from gateway.errors import ConfigError


class Login(NamedTuple):
    prefix: str
    """What its keys, flags and variables start with."""
    username: str | None
    password_file: Path | None
    ca_file: Path | None
    cert_file: Path | None
    key_file: Path | None

    def variable(self, secret: str = "PASSWORD") -> str:
        return f"PACKWATCH_{self.prefix.upper()}_{secret}"

    def password(self) -> str | None:
        secret = read_secret(self.variable(), self.password_file)
        if secret and not self.username:
            raise ConfigError(f"a broker password is set, but no user: add --{self.prefix}-username")
        return secret

    def tls_context(self, url: str, scheme: str = "mqtts") -> ssl.SSLContext | None:
        """None unless the address has the scheme for TLS."""
        if not url.startswith(f"{scheme}:"):
            if self.ca_file or self.cert_file:
                raise ConfigError(f"certificates are set, but {url} has no TLS: use {scheme}://")
            return None
        unlock = self.variable("KEY_PASSWORD")
        path, what = self.ca_file, "the certificate authority"
        try:
            context = ssl.create_default_context(cafile=path)
            if path := self.cert_file:
                what = f"the client certificate with the key in {self.key_file or path}"
                # Without a password OpenSSL would ask on the terminal, and a service has none.
                context.load_cert_chain(path, self.key_file, read_secret(unlock, None) or "")
        except OSError as error:
            bad_content = f"it is not PEM, or a key does not match or needs {unlock}"
            reason = bad_content if isinstance(error, ssl.SSLError) else error.strerror
            raise ConfigError(f"{path}: cannot load {what}: {reason}") from None
        return context


class LoginSection(Section):
    """A section with a key `<prefix>_<field>` for each field of a `Login`."""

    def login(self, prefix: str) -> Login:
        return Login(prefix, *(getattr(self, f"{prefix}_{field}") for field in Login._fields[1:]))

    @model_validator(mode="after")
    def _keys_have_certificates(self) -> Self:
        for key, value in self:
            if value and key.endswith("_key_file"):
                login = self.login(key.removesuffix("_key_file"))
                if not login.cert_file:
                    raise ValueError(f"{key} needs {login.prefix}_cert_file")
        return self
