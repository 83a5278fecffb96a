"""Feeding streams from an MQTT broker, and publishing their estimates to it.

The session is persistent, so the broker keeps messages while the service is down. A message is
acknowledged once it is durable, or once it is refused for good.
"""

import hashlib
import json
import logging
import os
import threading
import time
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve._units import format_size
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.ingest import batches
from streamsolve.service.limits import MAX_BODY_BYTES, StorageFailure
from streamsolve.service.schemas import StreamDetail
from streamsolve.service.streams.registry import Streams

_DEFAULT_PORT = 1883
_SECONDS_PER_ESTIMATE = 0.1
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_SECONDS_TO_SUBSCRIBE = 3.0

log = logging.getLogger(__name__)


def parse_broker(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.netloc == address and "@" not in address and parts.port != 0:
            return parts.hostname, parts.port or _DEFAULT_PORT
    except ValueError:
        pass
    raise StreamsolveError(f"--mqtt takes HOST:PORT, such as localhost:1883, not {address!r}.")


class Bridge:
    """One thread does all the talking, so messages are taken and acknowledged in order."""

    def __init__(
        self, broker: tuple[str, int], service_id: str, streams: Streams, metrics: Metrics
    ) -> None:
        self._broker, self._streams, self._metrics = broker, streams, metrics
        # MQTT 3.1.1 promises only 23 letters and digits of an identifier.
        self._client_id = f"streamsolve{service_id[:12]}"
        self._closing, self._tried = threading.Event(), threading.Event()
        self._pause, self._complaint = _FIRST_PAUSE, ""
        self._published: dict[str, StreamDetail | None] = {}
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()
        # Until the first subscription the broker would drop what is sent.
        self._tried.wait(_SECONDS_TO_SUBSCRIBE)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(10)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self._converse()
            except Exception as error:
                complaint = str(error) if isinstance(error, StreamsolveError) else cause_of(error)
                if complaint != self._complaint:
                    log.warning(
                        "MQTT %s:%d: %s. Trying again.", *self._broker, complaint.rstrip(".")
                    )
                self._complaint = complaint
            self._metrics.mqtt_connected.set(0)
            self._tried.set()
            self._closing.wait(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _converse(self) -> None:
        """One connection. After a failure, the next gets all that was not acknowledged."""
        client = Client(
            CallbackAPIVersion.VERSION2, self._client_id, clean_session=False, manual_ack=True
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        if user := os.environ.get("STREAMSOLVE_MQTT_USER"):
            client.username_pw_set(user, os.environ.get("STREAMSOLVE_MQTT_PASSWORD"))
        client.connect(*self._broker)
        # The broker may have restarted and lost the estimates that it kept.
        self._published, published_at = dict.fromkeys(self._published), 0.0
        try:
            while not self._closing.is_set():
                if client.loop(_SECONDS_PER_ESTIMATE) != MQTT_ERR_SUCCESS:
                    raise StreamsolveError("The connection was lost")
                if (
                    client.is_connected()
                    and time.monotonic() - published_at >= _SECONDS_PER_ESTIMATE
                ):
                    self._publish_estimates(client)
                    published_at = time.monotonic()
        finally:
            client.disconnect()

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            raise StreamsolveError(f"The broker refused the connection ({reason})")
        client.subscribe("streamsolve/+/rows", qos=1)

    def _on_subscribe(
        self, client: Client, _: Any, mid: int, reasons: Any, properties: Any
    ) -> None:
        if reasons[0].is_failure:
            raise StreamsolveError(f"The broker refused the subscription ({reasons[0]})")
        self._pause = _FIRST_PAUSE
        self._metrics.mqtt_connected.set(1)
        self._tried.set()

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        name = message.topic.split("/")[1]
        try:
            # A retained message is sent anew at every subscription, and is not a new reading.
            if not message.retain:
                self._ingest(name, message)
        except StorageFailure:
            raise
        except StreamsolveError as error:
            self._metrics.refusals.labels("mqtt").inc()
            log.warning("MQTT message for %r refused: %s", name[:80], error)
            client.publish(f"streamsolve/{name[:1000]}/errors", json.dumps({"detail": str(error)}))
        client.ack(message.mid, message.qos)
        self._complaint = ""

    def _ingest(self, name: str, message: MQTTMessage) -> None:
        stream, payload = self._streams.get(name), bytes(message.payload)
        if len(payload) > MAX_BODY_BYTES:
            raise StreamsolveError(
                f"The message is over the limit of {format_size(MAX_BODY_BYTES)}."
            )
        with self._metrics.batch_seconds.time():
            batch = batches.parse(payload, stream.settings.n)
            # A message that is sent again keeps its number, and is marked as a possible duplicate.
            delivery = f"{message.mid}:{hashlib.sha256(payload).hexdigest()[:16]}"
            stream.append(batch.rows, batch.offset, delivery, again=bool(message.dup))

    def _publish_estimates(self, client: Client) -> None:
        views = {stream.name: stream.view for stream in self._streams.all()}
        for name in self._published.keys() - views.keys():
            client.publish(f"streamsolve/{name}/estimate", None, retain=True)
        for name, view in views.items():
            if view.rows and view is not self._published.get(name):
                estimate = view.model_dump_json(exclude={"history"})
                client.publish(f"streamsolve/{name}/estimate", estimate, retain=True)
        self._published = dict(views)
