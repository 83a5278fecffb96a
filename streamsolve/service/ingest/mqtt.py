"""Feeding streams from an MQTT broker, and publishing their estimates and events to it.

The session is persistent, so the broker keeps messages while the service is down. A message is
acknowledged once it is durable, or once it is refused for good.
"""

import hashlib
import json
import logging
import threading
import time
from collections import Counter
from typing import Any

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage, topic_matches_sub

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.service import topics
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.ingest import bodies
from streamsolve.service.ingest.broker import Broker
from streamsolve.service.limits import StorageFailure
from streamsolve.service.schemas import Event, StreamDetail
from streamsolve.service.store import Delivery, Store
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_SECONDS_PER_ESTIMATE = 0.1
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_SECONDS_TO_SUBSCRIBE = 3.0
_EVENTS_IN_FLIGHT = 20
_AT_MOST_ONCE = (
    "The broker grants only QoS 0 on {}, so rows are lost whenever the service or the connection "
    "is down. Allow QoS 1 there (max_qos in Mosquitto)."
)

log = logging.getLogger(__name__)


class Bridge:
    """One thread does all the talking, so messages are taken and acknowledged in order."""

    def __init__(self, broker: Broker, store: Store, streams: Streams, metrics: Metrics) -> None:
        self._broker, self._store, self._streams, self._metrics = broker, store, streams, metrics
        self._closing, self._answered = threading.Event(), threading.Condition()
        self._pause, self._complaint = _FIRST_PAUSE, ""
        self._outage = ""
        """Why there is no connection, once one has failed."""
        self._in_session = store.subscriptions()
        self._asked: dict[int, str] = {}
        """By packet number, the topics whose subscription, or its end, is not yet confirmed."""
        self._granted: dict[str, int | None] = {}
        """Each topic's QoS, or None if it was refused."""
        self._published: dict[str, StreamDetail | None] = {}
        self._unconfirmed: dict[int, Event] = {}
        self._refused: Counter[str] = Counter()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()
        self._wait_for(topics.ROWS)

    def attach(self, stream: Stream) -> None:
        """Until its topic is subscribed to, the broker would drop what a new stream is sent."""
        self._refused.pop(stream.name, None)
        self._wait_for(stream.settings.topic or topics.ROWS)
        stream.notify("broker", self._notice(stream))

    def _wait_for(self, topic: str) -> None:
        with self._answered:
            self._answered.wait_for(
                lambda: topic in self._granted or self._outage, _SECONDS_TO_SUBSCRIBE
            )

    def close(self) -> None:
        self._closing.set()
        self._thread.join(10)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self._converse()
            except Exception as error:
                complaint = str(error) if isinstance(error, StreamsolveError) else cause_of(error)
                self._outage = f"MQTT {self._broker}: {complaint.rstrip('.')}. Trying again."
                if complaint != self._complaint:
                    log.warning("%s", self._outage)
                self._complaint = complaint
            self._granted = {}
            self._tell_of_the_connection()
            self._closing.wait(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _converse(self) -> None:
        """One connection. After a failure, the next gets all that was not acknowledged."""
        # MQTT 3.1.1 promises only 23 letters and digits of an identifier.
        client = self._broker.connect(f"streamsolve{self._store.id[:12]}")
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe, client.on_unsubscribe = self._on_subscribe, self._on_unsubscribe
        client.on_publish = self._on_publish
        # The broker may have restarted and lost the estimates that it kept.
        self._published, tended_at = dict.fromkeys(self._published), 0.0
        try:
            while not self._closing.is_set():
                if client.loop(_SECONDS_PER_ESTIMATE) != MQTT_ERR_SUCCESS:
                    raise StreamsolveError("The connection was lost")
                if client.is_connected() and time.monotonic() - tended_at >= _SECONDS_PER_ESTIMATE:
                    self._subscribe(client)
                    self._publish_events(client)
                    self._publish_estimates(client)
                    tended_at = time.monotonic()
            self._publish_events(client)
        finally:
            self._streams.events.extendleft(reversed(self._unconfirmed.values()))
            self._asked, self._unconfirmed = {}, {}
            client.disconnect()

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            raise StreamsolveError(f"The broker refused the connection ({reason})")
        self._outage = ""

    def _subscribe(self, client: Client) -> None:
        wanted, busy = set(self._streams.by_topic), set(self._asked.values())
        if not wanted <= self._in_session:
            # Stored first, so that no subscription outlives its stream unknown to us.
            self._store.save_subscriptions(self._in_session | wanted)
            self._in_session |= wanted
        for topic in self._in_session - wanted - busy:
            self._granted.pop(topic, None)
            self._asked[client.unsubscribe(topic)[1] or 0] = topic
        # The service's own comes last: once that is confirmed, they all are.
        for topic in [*wanted, topics.ROWS]:
            if topic not in self._granted and topic not in busy:
                self._asked[client.subscribe(topic, qos=1)[1] or 0] = topic

    def _on_subscribe(self, _: Client, __: Any, packet: int, reasons: Any, properties: Any) -> None:
        topic, reason = self._asked.pop(packet), reasons[0]
        if reason.is_failure and topic == topics.ROWS and not self._in_session:
            raise StreamsolveError(f"The broker refused the subscription ({reason})")
        self._granted[topic], self._pause = (
            None if reason.is_failure else reason.value,
            _FIRST_PAUSE,
        )
        if trouble := self._trouble_with(topic):
            log.warning("MQTT %s: %s", self._broker, trouble)
        if not self._asked:
            self._tell_of_the_connection()

    def _on_unsubscribe(self, _: Client, __: Any, packet: int, *___: Any) -> None:
        self._in_session.discard(self._asked.pop(packet))
        self._store.save_subscriptions(self._in_session)
        if not self._asked:
            self._tell_of_the_connection()

    def _on_publish(self, _: Client, __: Any, packet: int, *___: Any) -> None:
        self._unconfirmed.pop(packet, None)

    def _tell_of_the_connection(self) -> None:
        granted = [qos for qos in self._granted.values() if qos is not None]
        self._metrics.mqtt_connected.set(bool(granted))
        self._metrics.mqtt_qos.set(min(granted, default=0))
        for stream in self._streams.all():
            stream.notify("broker", self._notice(stream))
        with self._answered:
            self._answered.notify_all()

    def _notice(self, stream: Stream) -> str:
        if topic := stream.settings.topic:
            return self._outage or self._trouble_with(topic)
        return self._trouble_with(topics.ROWS)

    def _trouble_with(self, topic: str) -> str:
        if (qos := self._granted.get(topic, 1)) is None:
            return f"The broker refused the subscription to {topic}. Check its access rules."
        return "" if qos else _AT_MOST_ONCE.format(topic)

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        # A retained message is sent anew at every subscription, and is not a new reading.
        if not message.retain:
            on_own_topic = not topic_matches_sub(topics.ROWS, message.topic)
            # A message that is sent again keeps its number, and is marked as a possible duplicate.
            digest = hashlib.sha256(message.payload).hexdigest()[:16]
            delivery = Delivery(message.mid, digest, bool(message.dup), on_own_topic)
            if on_own_topic:
                names = [stream.name for stream in self._streams.listening_on(message.topic)]
            else:
                names = [message.topic.split("/")[1]]
            for name in names:
                self._ingest(client, name, bytes(message.payload), delivery)
        client.ack(message.mid, message.qos)
        self._complaint = ""

    def _ingest(self, client: Client, name: str, payload: bytes, delivery: Delivery) -> None:
        stream = None
        try:
            stream = self._streams.get(name)
            with self._metrics.batch_seconds.time():
                batch = bodies.parse(payload, stream.layout(is_unanswered=True))
                stream.append(batch, delivery)
            if batch.lack and stream.view.rows == stream.view.missing_rows:
                _publish_error(client, name, f"{batch.lack} It counts as a missing reading.")
        except StorageFailure:
            raise
        except Exception as error:
            # Even a fault of ours must not hold up every stream with a message that keeps coming.
            detail = str(error) if isinstance(error, StreamsolveError) else cause_of(error)
            detail = detail.encode(errors="backslashreplace").decode()
            self._metrics.refusals.labels("mqtt").inc()
            log.warning("MQTT message for %r refused: %s", name[:80], detail)
            _publish_error(client, name, detail)
            if stream is not None:
                self._refused[name] += 1
                count = self._refused[name]
                stream.notify("refused", f"MQTT messages refused: {count:,}. The last: {detail}")

    def _publish_events(self, client: Client) -> None:
        if topics.ROWS not in self._granted:
            return
        # A broker that grants only QoS 0 hangs up on anything more.
        qos = max((it or 0 for it in self._granted.values()), default=0)
        while self._streams.events and len(self._unconfirmed) < _EVENTS_IN_FLIGHT:
            event = self._streams.events.popleft()
            sent = client.publish(
                f"streamsolve/{event.stream}/events", event.model_dump_json(), qos
            )
            if qos:
                self._unconfirmed[sent.mid] = event

    def _publish_estimates(self, client: Client) -> None:
        views = {stream.name: stream.view for stream in self._streams.all()}
        for name in self._published.keys() - views.keys():
            client.publish(f"streamsolve/{name}/estimate", None, retain=True)
        for name, view in views.items():
            if view.rows and view is not self._published.get(name):
                estimate = view.model_dump_json(exclude={"history"})
                client.publish(f"streamsolve/{name}/estimate", estimate, retain=True)
        self._published = dict(views)


def _publish_error(client: Client, name: str, detail: str) -> None:
    client.publish(f"streamsolve/{name[:1000]}/errors", json.dumps({"detail": detail}))
