"""Where the broker is, and how to be let in. Secrets come from the environment or a file, and are never shown."""

import contextlib
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from ..errors import InputError
from ..files.text import read_text

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @classmethod
    def parse(cls, url: str) -> "Broker":
        """`mqtt://[USER@]HOST[:PORT]` or `mqtts://...`, with the rest from the GRIDTICK_MQTT_* variables."""
        parts = port = None
        with contextlib.suppress(ValueError):
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port or _PORTS.get(parts.scheme)
        if not (parts and port and parts.scheme in _PORTS and parts.hostname and parts.path in ("", "/")):
            raise InputError("--broker: write it as mqtt://HOST:PORT, or mqtts://USER@HOST:PORT for TLS")
        if parts.password is not None:
            raise InputError("--broker: other users can see a command line. Put the password in GRIDTICK_MQTT_PASSWORD")

        names = ("USERNAME", "PASSWORD", "PASSWORD_FILE", "CA_FILE", "CERT_FILE", "KEY_FILE")
        username, password, password_file, *files = (os.environ.get(f"GRIDTICK_MQTT_{name}") or None for name in names)
        username = unquote(parts.username) if parts.username else username
        password = read_text(Path(password_file)).rstrip("\n") if password_file else password
        if password and not username:
            raise InputError("--broker: a password is set, but no user. Write the URL as mqtts://USER@HOST:PORT")
        if any(files) and parts.scheme != "mqtts":
            raise InputError("--broker: TLS files are set, but the URL is plain. Start it with mqtts://")
        broker = cls(parts.hostname, port, parts.scheme == "mqtts", username, password, *files)
        broker.tls_context()
        return broker

    def tls_context(self) -> ssl.SSLContext | None:
        """The broker's certificate and name are always checked."""
        if not self.tls:
            return None
        variables = "GRIDTICK_MQTT_CA_FILE"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            variables = "GRIDTICK_MQTT_CERT_FILE and GRIDTICK_MQTT_KEY_FILE"
            if self.cert_file or self.key_file:
                context.load_cert_chain(self.cert_file or "", self.key_file, password="")
        except OSError as error:
            raise InputError(f"{variables}: cannot be loaded as unencrypted PEM: {error}") from None
        return context

    def __str__(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.port}"
