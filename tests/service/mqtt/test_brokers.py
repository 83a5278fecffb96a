"""Fleets on a real Mosquitto, and the settings with which it hangs up or drops messages."""

import json
import select
import socket
import sqlite3
import threading
from contextlib import closing, contextmanager, suppress

import pytest

from streamsolve import StreamsolveError
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.mqtt.bridge import Bridge
from streamsolve.service.mqtt.broker import Broker as Address
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Changes, Store, StreamRecord
from streamsolve.service.streams.registry import Streams
from tests.service.fleets import LONG_QUEUE, PLUG, loads, publisher, survive_kills
from tests.service.running import Broker, Service, wait_for

pytestmark = pytest.mark.process


@contextmanager
def bridged(folder, port, **streams_wanted):
    """The service's streams, fed by a broker, without the rest of the service."""
    with closing(Store(folder / "service.db")) as store:
        streams = Streams(store)
        for name, settings in streams_wanted.items():
            streams.create(name, StreamSettings(**PLUG | settings))
        address = Address.at(f"127.0.0.1:{port}", None)
        with closing(Bridge(address, store, streams, Metrics(streams, None))):
            yield streams


@contextmanager
def speaking_only_3(broker):
    """The port of a relay that refuses MQTT 5, as an older broker does."""

    def run():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as near, suppress(OSError):
                    pass_on(near, near.recv(65536))

    def pass_on(near, hello):
        if b"MQTT\x05" in hello:
            return near.sendall(b"\x20\x02\x00\x01")
        with socket.create_connection(("127.0.0.1", broker.port)) as far:
            far.sendall(hello)
            while data := (speaker := select.select([near, far], [], [])[0][0]).recv(65536):
                (near if speaker is far else far).sendall(data)
        return None

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=run, daemon=True).start()
        yield listener.getsockname()[1]


def readings(topic, count, volts=230):
    return [(topic, json.dumps({"current": a, "power": w})) for a, w in loads(count, volts)]


def once(stream, rows):
    wait_for(lambda: stream.view.rows >= rows)
    return stream.view


def told(stream, words):
    return wait_for(lambda: any(words in it for it in stream.view.warnings))


def test_kills_under_a_fleet_lose_nothing_and_repeat_nothing(tmp_path):
    with (
        Broker(tmp_path, LONG_QUEUE) as broker,
        Service(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}") as service,
    ):
        assert survive_kills(service, broker, kills=2, devices=20) > 0


def test_devices_as_they_speak(tmp_path):
    shelly = {"columns": ["params.switch:0.current"], "rhs": "params.switch:0.apower"}
    wanted = {
        "shelly": shelly
        | {"topic": "+/events/rpc", "by": "topic", "hold": 60, "time": "params.ts"},
        "zigbee": {"topic": "zigbee2mqtt/+/x/#", "by": "topic"},
        "mixed": {"topic": "tele/+/SENSOR"},
        "alone": {"topic": "home/+/state"},
        "esp": {"topic": "esp/sensor/+/state", "hold": 60},
    }
    with (
        Broker(tmp_path) as broker,
        bridged(tmp_path, broker.port, **wanted) as streams,
        publisher(broker) as publish,
    ):
        for at, (amps, watts) in enumerate(loads(20)):
            changes = {"current": amps}, {"apower": watts}, {"aenergy": {"total": at}}
            notes = [json.dumps({"params": {"ts": 1.7e9 + at, "switch:0": it}}) for it in changes]
            publish(("shellyplug-1/events/rpc", note) for note in notes)
            values = {"current": amps, "uptime": at, "power": watts, "ssid": "my home"}
            publish((f"esp/sensor/{field}/state", str(it)) for field, it in values.items())
        others = ["online", "", b"\xff\xd8\xff", "[{}, {}]", "[I][app]: ready", '{"contact": true}']
        publish([("zigbee2mqtt/door/x", it) for it in others] + readings("zigbee2mqtt/a/x/b", 20))
        publish([("esp/sensor/power/state", "230 W"), ("home/power/state", "230")])
        publish([*readings("tele/a/SENSOR", 5), ("tele/b/SENSOR", "{}")])
        assert once(streams.get("mixed"), 5).notices == []
        publish(readings("tele/b/SENSOR", 1))
        told(streams.get("mixed"), '"by": "topic"')
        told(streams.get("alone"), "with 'hold'")
        told(streams.get("esp"), "refused: 1. The last: Row 0: 'power' is '230 W'")
        for name, passed_over in (("shelly", 20), ("zigbee", 7), ("esp", 40)):
            view = streams.get(name).view
            assert (view.rows, view.missing_rows, view.passed_over) == (20, 0, passed_over)
        assert streams.get("zigbee").view.devices.keys() == {"a/b"}
        for name in ("esp", "shelly.shellyplug-1"):
            assert streams.get(name).view.x == pytest.approx([230], abs=0.3)


@pytest.mark.parametrize("setting", ["retain_available false", "max_packet_size 500"])
def test_a_broker_that_states_its_limits_costs_no_row(tmp_path, setting, caplog):
    with (
        Broker(tmp_path, setting) as broker,
        bridged(tmp_path, broker.port, plug={"topic": "plug"}) as streams,
        publisher(broker) as publish,
    ):
        for at, message in enumerate(readings("plug", 10), 1):
            publish([message], qos=0)
            once(streams.get("plug"), at)
        if "size" in setting:
            told(streams.get("plug"), "at most 500 bytes")
    assert not caplog.text


def test_an_older_broker_that_hangs_up_is_given_way_to(tmp_path):
    with (
        Broker(tmp_path, "max_packet_size 500") as broker,
        speaking_only_3(broker) as port,
        bridged(tmp_path, port, plug={"topic": "plug"}) as streams,
        publisher(broker) as publish,
    ):
        publish(readings("plug", 10))
        told(streams.get("plug"), "hangs up when the service publishes")
        publish(readings("plug", 10), qos=0)
        assert once(streams.get("plug"), 20).rows == 20


def test_a_topic_that_the_broker_hangs_up_on_starves_no_other(tmp_path):
    deep = StreamSettings(**PLUG, topic="a/" * 250 + "b")
    with closing(Store(tmp_path / "service.db")) as store:
        with pytest.raises(StreamsolveError, match="over 200 levels"):
            Streams(store).create("deep", deep)
        # An earlier release took it.
        store.write(Changes(streams=[StreamRecord("deep", deep.model_dump_json())]))
    with (
        Broker(tmp_path) as broker,
        bridged(tmp_path, broker.port, plug={"topic": "plug"}) as streams,
        publisher(broker) as publish,
    ):
        told(streams.get("deep"), "hangs up when it is asked")
        publish(readings("plug", 50), qos=0)
        assert once(streams.get("plug"), 50).notices == []


@pytest.mark.parametrize(
    ("count", "qos", "restarts", "words"),
    [
        (9, 1, False, None),
        (30, 1, False, "skipped 20 messages"),
        (9, 0, False, "with QoS 0 may be lost"),
        (9, 1, True, "lost the service's session"),
    ],
)
def test_rows_that_may_be_lost_are_told_of(tmp_path, count, qos, restarts, words):
    with Broker(tmp_path, "max_queued_messages 10") as broker:
        with bridged(tmp_path, broker.port, plug={"topic": "plug"}) as streams:
            with publisher(broker) as publish:
                publish(readings("plug", 1), qos)
            assert once(streams.get("plug"), 1).notices == []
        with publisher(broker) as publish:
            publish(readings("plug", count), qos)
        if restarts:
            broker.stop()
            broker.start()
        with bridged(tmp_path, broker.port) as streams, publisher(broker) as publish:
            if words:
                assert told(streams.get("plug"), words)
            else:
                publish(readings("plug", 1))
                assert once(streams.get("plug"), 11).notices == []


def test_falling_behind_messages_with_qos_0_is_told_of(tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.service.mqtt.bridge._INBOX_MESSAGES", 10)
    monkeypatch.setattr("streamsolve.service.mqtt.intake._SECONDS_PER_GROUP", 1e-4)
    with (
        Broker(tmp_path) as broker,
        bridged(tmp_path, broker.port, plug={"topic": "plug"}) as streams,
        publisher(broker) as publish,
    ):
        publish(readings("plug", 200), qos=0)
        assert told(streams.get("plug"), "faster than they could be taken")


def test_messages_wait_while_the_state_is_locked(tmp_path):
    with (
        Broker(tmp_path) as broker,
        bridged(tmp_path, broker.port, plug={"topic": "plug"}) as streams,
        publisher(broker) as publish,
    ):
        streams._store._db.execute("PRAGMA busy_timeout = 1")
        with closing(sqlite3.connect(tmp_path / "service.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            publish(readings("plug", 50), qos=0)
            told(streams.get("plug"), "locked")
        assert once(streams.get("plug"), 50).rows == 50
        wait_for(lambda: not streams.get("plug").notices)
