"""What the service publishes. None of it may cost the connection on which rows come."""

import json
import time
from collections import deque
from typing import Any

from paho.mqtt.client import Client

from streamsolve.service.schemas import Event
from streamsolve.service.streams import views
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_SECONDS_FOR_ESTIMATES = 0.01
"""Of each turn. A large fleet's estimates take turns, and so go out less often."""
_EVENTS_IN_FLIGHT = 20
_KEPT_ERRORS = 100
_HEADER_BYTES = 12
_SOON = 2.0
"""A broker that hangs up within so many seconds of our first message may have disliked one."""
_HANG_UPS = 2
_FREELY, _WITHOUT_RETAINING, _NOT_AT_ALL = range(3)


class Outlet:
    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self._published: dict[str, object] = {}
        """What each stream's estimate showed, the longest unpublished first."""
        self._unconfirmed: dict[int, Event] = {}
        self._errors: deque[tuple[str, str]] = deque(maxlen=_KEPT_ERRORS)
        self._hang_ups = 0
        self._first_sent: float | None = None
        self.begin(None)

    def begin(self, properties: Any) -> None:
        """A broker of MQTT 5 states its limits. Another's are found out by its hanging up."""
        self._may_retain = getattr(properties, "RetainAvailable", 1) and self._manner == _FREELY
        self._most_bytes = getattr(properties, "MaximumPacketSize", 2**28)
        self._in_flight = min(getattr(properties, "ReceiveMaximum", 2**16), _EVENTS_IN_FLIGHT)
        # The broker may have restarted and lost the estimates that it kept.
        self._published = dict.fromkeys(self._published)

    def end(self, may_be_the_cause: bool) -> None:
        self._streams.events.extendleft(reversed(self._unconfirmed.values()))
        first_sent, self._first_sent, self._unconfirmed = self._first_sent, None, {}
        if first_sent is not None and may_be_the_cause:
            is_soon = time.monotonic() - first_sent < _SOON
            # What was learned stands. Only a single hang-up is forgiven.
            self._hang_ups += 1 if is_soon else -(self._hang_ups % _HANG_UPS)

    @property
    def _manner(self) -> int:
        return min(self._hang_ups // _HANG_UPS, _NOT_AT_ALL)

    @property
    def trouble(self) -> str:
        if self._manner == _NOT_AT_ALL:
            return (
                "The broker hangs up when the service publishes, so estimates and events are no "
                "longer sent. Check its limits and access rules, then restart the service."
            )
        return ""

    def confirm(self, packet: int) -> None:
        self._unconfirmed.pop(packet, None)

    def report(self, name: str, detail: str) -> None:
        self._errors.append((name, detail))

    def send_news(self, client: Client, qos: int) -> None:
        while self._errors:
            name, detail = self._errors.popleft()
            self.publish(
                client, f"streamsolve/{name[:1000]}/errors", json.dumps({"detail": detail})
            )
        while self._streams.events and len(self._unconfirmed) < self._in_flight:
            event = self._streams.events.popleft()
            topic = f"streamsolve/{event.stream}/events"
            # An event is worth having even without its x.
            for it in (event, event.model_copy(update={"x": None})):
                if packet := self.publish(client, topic, it.model_dump_json(), qos):
                    self._unconfirmed |= {packet: event} if qos else {}
                    break

    def send_estimates(self, client: Client) -> None:
        deadline = time.monotonic() + _SECONDS_FOR_ESTIMATES
        streams = {it.name: it for it in self._streams.all() if it.standing.rows}
        for name in [*(streams.keys() - self._published.keys()), *self._published]:
            if client.want_write() or time.monotonic() > deadline:
                return
            if (stream := streams.get(name)) is None:
                del self._published[name]
                if self._may_retain:
                    self.publish(client, f"streamsolve/{name}/estimate", "", retain=True)
            elif (shown := _gist(stream)) != self._published.get(name):
                self._send_estimate(client, stream)
                self._published.pop(name, None)
                self._published[name] = shown

    def _send_estimate(self, client: Client, stream: Stream) -> None:
        topic = f"streamsolve/{stream.name}/estimate"
        view = views.detail(stream.record, stream.settings, stream.standing, stream.notices)
        estimate = view.model_dump_json(exclude={"history"})
        is_sent = self.publish(client, topic, estimate, retain=bool(self._may_retain))
        if not is_sent and not self.trouble:
            stream.notify(
                "estimate",
                "Its estimate is not published, since the broker takes at most "
                f"{self._most_bytes:,} bytes. Raise that limit (max_packet_size in Mosquitto).",
            )
        else:
            stream.notify("estimate", "")

    def publish(
        self, client: Client, topic: str, text: str, qos: int = 0, retain: bool = False
    ) -> int | None:
        """The packet's number; None if the broker would not take it."""
        payload = text.encode()
        if self.trouble or _HEADER_BYTES + len(topic.encode()) + len(payload) > self._most_bytes:
            return None
        self._first_sent = self._first_sent or time.monotonic()
        return client.publish(topic, payload, qos, retain).mid


def _gist(stream: Stream) -> object:
    """It differs whenever the estimate does."""
    memory = stream.standing.memory
    return stream.standing.rows, memory.received, memory.passed_over, stream.notices
