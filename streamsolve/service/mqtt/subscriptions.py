"""The topics in the broker's session, kept the same as those on which streams listen."""

import logging
from collections import Counter

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from streamsolve._errors import StreamsolveError
from streamsolve.service import topics
from streamsolve.service.store import Store

_HANG_UPS = 2
"""So many, each while one topic alone was asked for, are no coincidence."""

log = logging.getLogger(__name__)


class Subscriptions:
    def __init__(self, store: Store) -> None:
        self._store, self._in_session = store, store.subscriptions()
        self._asked: dict[int, str] = {}
        """By packet number, the topics whose subscription, or its end, is not yet confirmed."""
        self.granted: dict[str, int | None] = {}
        """Each topic's QoS, or None if it was refused."""
        self._one_by_one = False
        self._hang_ups: Counter[str] = Counter()

    @property
    def awaits_nothing(self) -> bool:
        return not self._asked

    @property
    def are_settled(self) -> bool:
        return self.awaits_nothing and topics.ROWS in self.granted

    def tend(self, client: Client, wanted: set[str]) -> None:
        if not wanted <= self._in_session:
            # Stored first, so that no subscription outlives its stream unknown to us.
            self._store.save_subscriptions(self._in_session | wanted)
            self._in_session |= wanted
        unwanted, busy = self._in_session - wanted, set(self._asked.values())
        # The service's own comes last: once that is confirmed, they all are.
        for topic in [*unwanted, *wanted, topics.ROWS]:
            if self._one_by_one and self._asked:
                return
            if topic in busy or (topic in self.granted and topic not in unwanted):
                continue
            if self._is_barred(topic) and topic in unwanted:
                self._end(topic)
            elif self._is_barred(topic):
                self._note(topic, None)
            elif topic in unwanted:
                self.granted.pop(topic, None)
                self._asked[client.unsubscribe(topic)[1] or 0] = topic
            else:
                self._asked[client.subscribe(topic, qos=1)[1] or 0] = topic

    def confirm(self, packet: int, reason: ReasonCode) -> None:
        topic = self._asked.pop(packet)
        if reason.is_failure and topic == topics.ROWS and not self._in_session:
            raise StreamsolveError(f"The broker refused the subscription ({reason})")
        del self._hang_ups[topic]
        self._note(topic, None if reason.is_failure else reason.value)
        self._one_by_one &= topic != topics.ROWS

    def confirm_end(self, packet: int) -> None:
        self._end(self._asked.pop(packet))

    def note_hang_up(self) -> bool:
        """Whether a topic may be the cause. A broker that dislikes one need not say which."""
        asked = list(self._asked.values())
        if len(asked) == 1:
            self._hang_ups[asked[0]] += 1
        self._one_by_one |= bool(asked)
        self._asked, self.granted = {}, {}
        return bool(set(asked) - {topics.ROWS})

    def trouble_with(self, topic: str) -> str:
        if self._is_barred(topic):
            return (
                f"The broker hangs up when it is asked for {topic}, so nothing comes on it. It may "
                "be too long for the broker. Create the stream with another topic."
            )
        if (qos := self.granted.get(topic, 1)) is None:
            return f"The broker refused the subscription to {topic}. Check its access rules."
        if qos == 0:
            return (
                f"The broker grants only QoS 0 on {topic}, so rows are lost whenever the service "
                "or the connection is down. Allow QoS 1 there (max_qos in Mosquitto)."
            )
        return ""

    def _is_barred(self, topic: str) -> bool:
        return self._hang_ups[topic] >= _HANG_UPS and topic != topics.ROWS

    def _note(self, topic: str, qos: int | None) -> None:
        self.granted[topic] = qos
        if trouble := self.trouble_with(topic):
            log.warning("MQTT: %s", trouble)

    def _end(self, topic: str) -> None:
        self._store.save_subscriptions(self._in_session - {topic})
        self._in_session.discard(topic)
        self.granted.pop(topic, None)
        del self._hang_ups[topic]
