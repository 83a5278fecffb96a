"""The connection to the broker.

The session is persistent, so the broker keeps messages while the service is down. A message is
acknowledged once it is durable, or once it is refused for good.
"""

import logging
import threading
import time
from contextlib import suppress
from typing import Any

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.service import topics
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.limits import MAX_BODY_BYTES, StorageFailure
from streamsolve.service.mqtt.broker import IN_FLIGHT, Broker
from streamsolve.service.mqtt.intake import Intake, Message
from streamsolve.service.mqtt.losses import Losses
from streamsolve.service.mqtt.outlet import Outlet
from streamsolve.service.mqtt.subscriptions import Subscriptions
from streamsolve.service.store import Store
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_SECONDS_PER_TURN = 0.1
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_SECONDS_TO_SUBSCRIBE = 3.0
_SECONDS_TO_RETRY = 1.0
_INBOX_MESSAGES, _INBOX_BYTES = 2 * IN_FLIGHT, 2 * MAX_BODY_BYTES

log = logging.getLogger(__name__)


class Bridge:
    """One thread does all the talking, so messages are taken and acknowledged in order."""

    def __init__(self, broker: Broker, store: Store, streams: Streams, metrics: Metrics) -> None:
        self._broker, self._store, self._streams, self._metrics = broker, store, streams, metrics
        self._subscriptions, self._outlet = Subscriptions(store), Outlet(streams)
        self._intake = Intake(store, streams, metrics, self._outlet)
        self._losses = Losses(store, streams, metrics.mqtt_losses.inc)
        self._closing, self._answered = threading.Event(), threading.Condition()
        self._pause, self._complaint = _FIRST_PAUSE, ""
        self._outage = ""
        """Why no rows are taken, once a connection or the store has failed."""
        self._inbox: list[Message] = []
        self._inbox_bytes, self._retry_at = 0, 0.0
        self._was_accepted = self._has_news = False
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()
        self._wait_for(topics.ROWS)

    def attach(self, stream: Stream) -> None:
        """Until its topic is subscribed to, the broker would drop what a new stream is sent."""
        self._wait_for(stream.settings.topic or topics.ROWS)
        stream.notify("broker", self._notice(stream))

    def _wait_for(self, topic: str) -> None:
        with self._answered:
            self._answered.wait_for(
                lambda: topic in self._subscriptions.granted or self._outage, _SECONDS_TO_SUBSCRIBE
            )

    def close(self) -> None:
        self._closing.set()
        self._thread.join(10)

    def _run(self) -> None:
        while not self._closing.is_set():
            # MQTT 5 comes first: its broker states its limits, and lets more messages share a sync.
            for speaks_5 in (True, False):
                failure = self._connection(speaks_5)
                if self._was_accepted:
                    break
            if failure is not None:
                self._complain(failure)
            self._tell_of_the_connection()
            self._closing.wait(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _connection(self, speaks_5: bool) -> Exception | None:
        """After a failure, the next one gets all that was not acknowledged."""
        self._was_accepted = False
        try:
            # MQTT 3.1.1 promises only 23 letters and digits of an identifier.
            client = self._broker.connect(f"streamsolve{self._store.id[:12]}", speaks_5)
            try:
                self._converse(client)
            finally:
                self._hang_up(client)
        except Exception as error:
            return error
        return None

    def _converse(self, client: Client) -> None:
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe, client.on_unsubscribe = self._on_subscribe, self._on_unsubscribe
        client.on_publish = lambda _, __, packet, *___: self._outlet.confirm(packet)
        tended_at = 0.0
        while not self._closing.is_set():
            self._receive(client)
            try:
                if time.monotonic() >= self._retry_at:
                    self._take(client)
                    is_due = time.monotonic() - tended_at >= _SECONDS_PER_TURN
                    if client.is_connected() and (is_due or self._has_news):
                        self._tend(client)
                        tended_at = time.monotonic()
            except StorageFailure as failure:
                # Hanging up would lose the messages with QoS 0, so they wait here.
                self._retry_at = time.monotonic() + _SECONDS_TO_RETRY
                self._complain(failure)
                self._tell_of_the_connection()
                if self._is_full():
                    raise
            self._send_news(client)

    def _receive(self, client: Client) -> None:
        """Wait for a message, and then take in all that has come."""
        is_busy, count = self._inbox and time.monotonic() >= self._retry_at, len(self._inbox)
        if self._is_full():
            time.sleep(0 if is_busy else _SECONDS_PER_TURN)
            outcome = client.loop_write() or client.loop_misc()
        else:
            outcome = client.loop(0 if is_busy else _SECONDS_PER_TURN)
        while outcome == MQTT_ERR_SUCCESS and len(self._inbox) > count and not self._is_full():
            count = len(self._inbox)
            outcome = client.loop_read()
        if self._is_full() and any(message.qos == 0 for message in self._inbox):
            self._losses.tell_of_backlog()
        if outcome != MQTT_ERR_SUCCESS:
            raise StreamsolveError("The connection was lost")

    def _is_full(self) -> bool:
        return len(self._inbox) >= _INBOX_MESSAGES or self._inbox_bytes >= _INBOX_BYTES

    def _take(self, client: Client) -> None:
        if not self._inbox:
            return
        done = self._intake.take(self._inbox, self._losses.last_packet)
        taken, self._inbox = self._inbox[:done], self._inbox[done:]
        for message in taken:
            self._inbox_bytes -= len(message.payload)
            client.ack(message.packet, message.qos)
        if self._outage and client.is_connected():
            self._outage, self._has_news = "", True
        self._complaint = ""

    def _tend(self, client: Client) -> None:
        subscriptions = self._subscriptions
        subscriptions.tend(client, set(self._streams.by_topic))
        if self._has_news:
            self._tell_of_the_connection()
        if subscriptions.are_settled:
            self._pause = _FIRST_PAUSE
            self._outlet.send_estimates(client)
            # A gap in the packets' numbers shows only in the next message, so one is sent for.
            if self._losses.wants_probe(is_idle=not self._inbox) and (qos := self._qos()):
                self._outlet.publish(client, topics.PROBE, "", qos)
        self._losses.tell_of_drops()

    def _send_news(self, client: Client) -> None:
        if self._subscriptions.are_settled:
            self._outlet.send_news(client, self._qos())

    def _qos(self) -> int:
        """A broker that grants only QoS 0 hangs up on anything more."""
        return max((it or 0 for it in self._subscriptions.granted.values()), default=0)

    def _hang_up(self, client: Client) -> None:
        # What has come is not to be lost with the connection.
        with suppress(StorageFailure):
            while self._inbox:
                self._take(client)
        if any(message.qos == 0 for message in self._inbox):
            self._losses.tell_of_overflow()
        self._inbox, self._inbox_bytes = [], 0
        if self._closing.is_set():
            self._send_news(client)
        was_cut_off = not client.is_connected() or client.socket() is None
        was_asking = self._subscriptions.note_hang_up()
        self._outlet.end(may_be_the_cause=was_cut_off and not was_asking)
        if was_asking:
            self._pause = _FIRST_PAUSE
        client.disconnect()

    def _on_connect(self, _: Client, __: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            raise StreamsolveError(f"The broker refused the connection ({reason})")
        self._was_accepted, self._outage = True, ""
        self._outlet.begin(properties)
        self._losses.note_connection(flags.session_present)

    def _on_subscribe(self, _: Client, __: Any, packet: int, reasons: Any, properties: Any) -> None:
        self._subscriptions.confirm(packet, reasons[0])
        self._has_news = self._subscriptions.awaits_nothing

    def _on_unsubscribe(self, _: Client, __: Any, packet: int, *___: Any) -> None:
        self._subscriptions.confirm_end(packet)
        self._has_news = self._subscriptions.awaits_nothing

    def _on_message(self, _: Client, __: Any, it: MQTTMessage) -> None:
        message = Message(it.topic, bytes(it.payload), it.mid, it.qos, it.dup, it.retain)
        self._inbox.append(message)
        self._inbox_bytes += len(message.payload)
        if message.qos:
            self._losses.note_packet(message)

    def _complain(self, error: Exception) -> None:
        complaint = str(error) if isinstance(error, StreamsolveError) else cause_of(error)
        self._outage = f"MQTT {self._broker}: {complaint.rstrip('.')}. Trying again."
        if complaint != self._complaint:
            log.warning("%s", self._outage)
        self._complaint = complaint

    def _tell_of_the_connection(self) -> None:
        granted = [qos for qos in self._subscriptions.granted.values() if qos is not None]
        self._metrics.mqtt_connected.set(bool(granted))
        self._metrics.mqtt_qos.set(min(granted, default=0))
        for stream in self._streams.all():
            stream.notify("broker", self._notice(stream))
        self._has_news = False
        with self._answered:
            self._answered.notify_all()

    def _notice(self, stream: Stream) -> str:
        trouble_with = self._subscriptions.trouble_with
        if topic := stream.settings.topic:
            return self._outage or trouble_with(topic) or self._outlet.trouble
        return "" if stream.parent else trouble_with(topics.ROWS) or self._outlet.trouble
