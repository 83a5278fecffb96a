"""Telling of rows that may never have reached the service. MQTT itself says little of them."""

import logging
import time
from collections.abc import Callable

from streamsolve.service.ingest.times import as_text
from streamsolve.service.mqtt.intake import Message
from streamsolve.service.store import PACKET_NUMBERS, Store
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_IN_ORDER = 3
"""So many packet numbers in a row show that the broker counts them."""
_SECONDS_PER_WARNING = 5.0

log = logging.getLogger(__name__)


class Losses:
    def __init__(self, store: Store, streams: Streams, count: Callable[[], None]) -> None:
        self._store, self._streams, self._count = store, streams, count
        self.last_packet = store.last_packet()
        self._in_order, self._counts_packets = 0, True
        self._dropped = self._told = 0
        self._quiet_until = 0.0
        self._lately = self._unprobed = 0
        """The messages of this turn, and of the busiest since the last lull."""

    def note_connection(self, session_present: bool) -> None:
        if not session_present:
            had_session = self.last_packet is not None
            self._store.begin_session()
            self.last_packet, self._in_order = 0, 0
            if had_session:
                self._tell(
                    "session",
                    self._fed(),
                    "the broker had lost the service's session, and with it any rows that were "
                    "sent meanwhile. Have it keep sessions (persistence in Mosquitto).",
                )
        elif fed := [it for it in self._streams.all() if it.least_qos == 0]:
            self._tell(
                "session",
                fed,
                "the service was back at the broker. Rows that were sent meanwhile with QoS 0 may "
                "be lost. Have the devices publish with QoS 1.",
            )
        self.last_packet = self.last_packet or 0

    def note_packet(self, message: Message) -> None:
        """Mosquitto numbers a message before it finds its queue full, so each drop leaves a gap."""
        self._lately += 1
        step = (message.packet - (self.last_packet or 0)) % PACKET_NUMBERS
        if not 0 < step < PACKET_NUMBERS // 2:
            if message.again:
                return
            self._counts_packets = False
        elif step > 1 and self._counts_packets and self._in_order >= _IN_ORDER:
            self._dropped += step - 1
        self._in_order += step == 1
        self.last_packet = message.packet

    def wants_probe(self, is_idle: bool) -> bool:
        """Asked at each turn. Only a rush of messages can have filled the queue."""
        is_over = is_idle and not self._lately
        wanted = is_over and self._unprobed >= _IN_ORDER and self._counts_packets
        self._unprobed, self._lately = 0 if is_over else max(self._unprobed, self._lately), 0
        return wanted

    def tell_of_drops(self) -> None:
        if self._dropped > self._told and self._may_repeat():
            self._told = self._dropped
            self._tell(
                "dropped",
                self._fed(),
                f"the broker had skipped {self._dropped:,} messages, so rows may be lost. Its "
                "queue was probably full. Make it longer (max_queued_messages in Mosquitto).",
            )

    def tell_of_backlog(self) -> None:
        if self._may_repeat():
            self._tell(
                "backlog",
                [it for it in self._fed() if it.least_qos != 1],
                "messages came faster than they could be taken, so the broker may have dropped "
                "some with QoS 0. Send fewer and larger ones, or use QoS 1.",
            )

    def _may_repeat(self) -> bool:
        """What goes on happening is told of only now and then."""
        if may := time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _SECONDS_PER_WARNING
        return may

    def tell_of_overflow(self) -> None:
        self._tell(
            "dropped",
            self._fed(),
            "the service could not store what came, and rows that were sent with QoS 0 are lost.",
        )

    def _fed(self) -> list[Stream]:
        """Those that may be fed by the broker. A fleet speaks for its devices."""
        return [it for it in self._streams.all() if it.settings.topic or it.least_qos is not None]

    def _tell(self, subject: str, streams: list[Stream], fact: str) -> None:
        text = f"At {as_text(round(time.time()))} {fact}"
        log.warning("MQTT: %s", text)
        self._count()
        for stream in streams:
            stream.notify(subject, text)
