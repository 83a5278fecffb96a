"""Devices on their own topics, through a real Mosquitto over TLS."""

import json
import queue
import select
import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamsolve import StreamsolveError
from streamsolve.service.mqtt.broker import Broker as Address
from tests.conftest import ROOT
from tests.helpers import code_blocks
from tests.service.running import Broker, Service, certificate, program, wait_for

pytestmark = pytest.mark.process

PAGE = ROOT / "docs" / "service.md"


class Relay:
    """Stands between the service and the broker, and can lose all that the service says."""

    def __init__(self, broker):
        self._listener, self._broker = socket.create_server(("127.0.0.1", 0)), broker
        self.port, self.is_deaf = self._listener.getsockname()[1], False
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self):
        with suppress(OSError):
            while True:
                self._pass_on(self._listener.accept()[0])

    def _pass_on(self, near):
        far = socket.create_connection(("127.0.0.1", self._broker.port))
        with near, far, suppress(OSError):
            while data := (speaker := select.select([near, far], [], [])[0][0]).recv(65536):
                if speaker is far or not self.is_deaf:
                    (near if speaker is far else far).sendall(data)

    def close(self):
        self._listener.close()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    ca, tls = certificate(folder)
    generous = "max_inflight_messages 60000", "max_queued_messages 60000"
    with Broker(folder, *tls, *generous) as broker, closing(Relay(broker)) as relay:
        options = "--mqtt", f"mqtts://127.0.0.1:{relay.port}", "--mqtt-ca", ca
        with Service(folder, *options) as service:
            yield SimpleNamespace(service=service, broker=broker, relay=relay, ca=ca)


@contextmanager
def device(home, topic):
    """A way to publish on `topic`, and the next of the service's events."""
    client, events = Client(CallbackAPIVersion.VERSION2), queue.Queue()
    client.on_message = lambda _, __, message: events.put(json.loads(message.payload))
    client.tls_set(home.ca)
    client.connect("127.0.0.1", home.broker.port)
    client.subscribe("streamsolve/+/events", 1)
    client.loop_start()

    def publish(messages, qos=0):
        for sent in [client.publish(topic, json.dumps(it), qos) for it in messages]:
            sent.wait_for_publish(60)

    try:
        yield publish, lambda: events.get(timeout=60)
    finally:
        client.disconnect()
        client.loop_stop()


def once_it_holds(service, name, rows):
    wait_for(lambda: service.stream(name)["rows"] >= rows)
    return service.stream(name)


def metric(service, name):
    lines = service.http.get("/metrics").text.splitlines()
    return next(float(it.split()[-1]) for it in lines if it.startswith(f"streamsolve_{name} "))


def test_the_smart_plug_recipe(home):
    def run(script):
        script = script.replace("http://127.0.0.1:8000", home.service.url)
        return subprocess.check_output(["sh", "-ec", script], text=True, timeout=60)

    def message(i):
        amps = round(0.5 + 0.01 * (i % 7), 3)
        watts = 2400 if i == 30 else round(230 * amps)
        energy = sample["ENERGY"] | {"Current": amps, "Power": watts}
        return sample | {"Time": f"2026-03-01T12:{i:02}:00", "ENERGY": energy}

    program("curl")
    (_, create, ask), sample = code_blocks(PAGE, "sh")[:3], json.loads(code_blocks(PAGE, "json")[0])
    run(create)
    with device(home, "tele/plug/SENSOR") as (publish, next_event):
        publish(map(message, range(40)))
        assert next_event().items() >= {"stream": "plug", "status": "tracking", "row": 8}.items()
    last = once_it_holds(home.service, "plug", 40)["last_reading"]
    assert last["low"] < last["measured"] < last["high"]
    _, band, listed = map(json.loads, run(ask.replace("\n", "; echo\n")).splitlines())
    assert band["b"] == pytest.approx([115], abs=0.5)
    assert [(it["row"], it["measured"]) for it in listed["outliers"]] == [(30, 2400)]


def test_a_zigbee_plug_that_stops_measuring(home):
    topic, others = "zigbee2mqtt/Living room/lamp", {"state": "ON", "update": {"state": "idle"}}
    home.service.create("lamp", topic=topic, columns=["current"], rhs="power", time="last_seen")
    with device(home, topic) as (publish, next_event):
        others["last_seen"] = "2026-03-01T12:00:00.123Z"
        publish(others | {"current": i / 100, "power": 2.3 * i} for i in range(1, 30))
        publish([others | {"power": None}] * 12 + [others | {"current": 1, "power": "high"}])
        assert next_event()["status"] == "tracking"
        assert "12 readings are missing" in next_event()["message"]
    wait_for(lambda: "refused: 1" in str(home.service.stream("lamp")["warnings"]))
    stream = home.service.stream("lamp")
    assert (stream["rows"], stream["missing_rows"], stream["status"]) == (41, 12, "holding")
    assert stream["x"] == pytest.approx([230])


def test_2000_messages_that_come_again_count_once(home):
    service = home.service
    service.create("meter", topic="meters/+", columns=["amps"], rhs="watts")
    with device(home, "meters/main") as (publish, _):
        home.relay.is_deaf = True
        # Many are the same bytes, as a steady device's are.
        publish(({"amps": 1 + i % 5, "watts": 230 * (1 + i % 5)} for i in range(2000)), qos=1)
        once_it_holds(service, "meter", 2000)
        service.kill()
        home.relay.is_deaf = False
        service.start()
        publish([{"amps": 9, "watts": 2070}], qos=1)
    wait_for(lambda: service.stream("meter")["last_reading"]["measured"] == 2070)
    assert service.stream("meter")["rows"] == 2001
    assert metric(service, 'repeated_rows_total{stream="meter"}') == 2000


def test_a_certificate_is_checked(home, tmp_path):
    other_ca = certificate(tmp_path)[0]
    for host, ca in (("127.0.0.1", other_ca), ("127.0.0.1", None), ("localhost", home.ca)):
        with pytest.raises(StreamsolveError, match="not trusted"):
            Address.at(f"mqtts://{host}:{home.broker.port}", ca).connect("test")


def test_a_broker_that_grants_only_qos_0_is_noticed(tmp_path):
    with (
        Broker(tmp_path, "max_qos 0") as broker,
        Service(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}") as service,
    ):
        [warning] = service.create("plug", n=1, topic="plug")["warnings"]
        assert "only QoS 0 on plug" in warning and "QoS 0" in service.log.read_text()
        assert (metric(service, "mqtt_connected"), metric(service, "mqtt_qos")) == (1, 0)


def test_a_topic_without_a_broker_is_warned_of(service, name):
    assert "--mqtt" in service.create(name, n=1, topic="unheard")["warnings"][0]
