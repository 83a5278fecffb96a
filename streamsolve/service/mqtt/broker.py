"""Where the MQTT broker is, and how to reach it."""

import os
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamsolve._errors import StreamsolveError, explained

IN_FLIGHT = 4096
"""The messages that the broker may send before any is acknowledged."""
_NEVER = 2**32 - 1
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

    def connect(self, client_id: str, speaks_5: bool = True) -> Client:
        """To a persistent session, whose messages the caller acknowledges."""
        dialect: dict[str, Any] = {"protocol": MQTTv5} if speaks_5 else {"clean_session": False}
        client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            manual_ack=True,
            reconnect_on_failure=False,
            **dialect,
        )
        if user := os.environ.get("STREAMSOLVE_MQTT_USER"):
            client.username_pw_set(user, os.environ.get("STREAMSOLVE_MQTT_PASSWORD"))
        if self.tls is not None:
            client.tls_set_context(self.tls)
        try:
            client.connect(self.host, self.port, **(_session_of_5() if speaks_5 else {}))
        except ssl.SSLCertVerificationError as error:
            raise StreamsolveError(
                f"The broker's certificate is not trusted ({error.verify_message.rstrip('.')}). "
                "Give --mqtt the name that it is made out to, and --mqtt-ca the file of its CA"
            ) from None
        # Acknowledgements are tiny, and the broker waits for them.
        if isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def _session_of_5() -> dict[str, Any]:
    properties = Properties(PacketTypes.CONNECT)
    properties.SessionExpiryInterval, properties.ReceiveMaximum = _NEVER, IN_FLIGHT
    return {"clean_start": False, "properties": properties}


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
