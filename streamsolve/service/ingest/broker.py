"""Where the MQTT broker is, and how to reach it."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamsolve._errors import StreamsolveError, explained

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None

    @classmethod
    def at(cls, address: str, ca_file: Path | None) -> Self:
        scheme, host, port = _parts(address)
        if scheme == "mqtt":
            if ca_file is not None:
                raise StreamsolveError("--mqtt-ca is for TLS. Begin --mqtt with mqtts://.")
            return cls(host, port, None)
        with explained(f"Cannot use --mqtt-ca {ca_file}", "Name a file of PEM certificates."):
            tls = ssl.create_default_context(cafile=ca_file)
        # Python 3.13 would refuse the plain CA that most guides to Mosquitto have people make.
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return cls(host, port, tls)

    def connect(self, client_id: str) -> Client:
        """To a persistent session, whose messages the caller acknowledges."""
        client = Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=False, manual_ack=True
        )
        if user := os.environ.get("STREAMSOLVE_MQTT_USER"):
            client.username_pw_set(user, os.environ.get("STREAMSOLVE_MQTT_PASSWORD"))
        if self.tls is not None:
            client.tls_set_context(self.tls)
        try:
            client.connect(self.host, self.port)
        except ssl.SSLCertVerificationError as error:
            raise StreamsolveError(
                f"The broker's certificate is not trusted ({error.verify_message.rstrip('.')}). "
                "Give --mqtt the name that it is made out to, and --mqtt-ca the file of its CA"
            ) from None
        return client

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def _parts(address: str) -> tuple[str, str, int]:
    if "@" in address:
        raise StreamsolveError(
            "--mqtt takes no login, which other users could read. "
            "Set STREAMSOLVE_MQTT_USER and STREAMSOLVE_MQTT_PASSWORD."
        )
    scheme, _, place = address.rpartition("://")
    scheme, place = scheme.lower() or "mqtt", place.removesuffix("/")
    try:
        parts = urlsplit(f"//{place}")
        if scheme in _PORTS and parts.hostname and parts.netloc == place and parts.port != 0:
            return scheme, parts.hostname, parts.port or _PORTS[scheme]
    except ValueError:
        pass
    raise StreamsolveError(
        f"--mqtt takes HOST:PORT, such as localhost:1883, or mqtts://HOST:PORT, not {address!r}."
    )
