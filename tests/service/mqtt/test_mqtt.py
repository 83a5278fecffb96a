import json
import queue
import resource
from contextlib import contextmanager

import numpy as np
import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import streamsolve as ss
from tests.helpers import planted
from tests.service.running import Broker, Service, npy, wait_for

pytestmark = pytest.mark.process

SYSTEM = planted(6000, 3, noise=0.01)
ROWS = np.c_[SYSTEM.A, SYSTEM.b]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    running = Broker(tmp_path_factory.mktemp("broker")).start()
    yield running
    running.stop()


@pytest.fixture(scope="module")
def fed(broker, tmp_path_factory):
    with Service(tmp_path_factory.mktemp("fed"), "--mqtt", f"127.0.0.1:{broker.port}") as running:
        yield running


@contextmanager
def sensor(broker, name):
    """A way to publish rows, and a way to wait for what the service publishes."""
    client, heard = Client(CallbackAPIVersion.VERSION2), queue.Queue()
    client.on_message = lambda _, __, message: heard.put(message)
    client.connect("127.0.0.1", broker.port)
    client.subscribe([(f"streamsolve/{name}/{topic}", 1) for topic in ("estimate", "errors")])
    client.loop_start()

    def publish(payload, **options):
        client.publish(f"streamsolve/{name}/rows", payload, qos=1, **options).wait_for_publish(30)

    def hear(topic, **wanted):
        while True:
            message = heard.get(timeout=60)
            body = json.loads(message.payload or "{}")
            if message.topic.endswith(topic) and wanted.items() <= body.items():
                return body

    try:
        yield publish, hear
    finally:
        client.disconnect()
        client.loop_stop()


def x_after(rows):
    online = ss.Online(3)
    online.update(SYSTEM.A[:rows], SYSTEM.b[:rows])
    return online.x.tolist()


def is_subscribed(service):
    return "streamsolve_mqtt_connected 1.0" in service.http.get("/metrics").text


def test_rows_come_in_and_the_estimate_goes_out(broker, fed, name):
    with sensor(broker, name) as (publish, hear):
        publish("1,2,3,4")
        assert "no stream" in hear("errors")["detail"]
        fed.create(name, n=3)
        numbered = {"A": SYSTEM.A[:100].tolist(), "b": SYSTEM.b[:100].tolist(), "offset": 0}
        for payload in (json.dumps(numbered), json.dumps(numbered), "1,2,3,4\n1,2"):
            publish(payload)
        assert "Row 1" in hear("errors")["detail"]
        publish(npy(ROWS[100:200]))
        assert hear("estimate", rows=200)["x"] == x_after(200) == fed.stream(name)["x"]


def test_kills_lose_no_message_and_repeat_none(broker, fed, name):
    fed.create(name, n=3)
    with sensor(broker, name) as (publish, hear):
        publish(npy(ROWS[:10]), retain=True)
        for start in range(10, 6000, 10):
            publish(npy(ROWS[start : start + 10]))
            if start in (2000, 4000):
                fed.kill()
            elif start in (3000, 5000):
                fed.start()
        assert hear("estimate", rows=6000)["x"] == x_after(6000)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit a file's size")
def test_a_message_that_cannot_be_stored_stays_with_the_broker(broker, fed, name):
    fed.create(name, n=3)
    with sensor(broker, name) as (publish, hear):
        resource.prlimit(fed.process.pid, resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))
        for start in (0, 100, 200):
            publish(npy(ROWS[start : start + 100]))
        wait_for(lambda: "not stored" in fed.log.read_text())
        assert fed.stream(name)["rows"] == 0
        resource.prlimit(fed.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert hear("estimate", rows=300)["x"] == x_after(300)


def test_the_service_outlives_its_broker(broker, fed, name):
    fed.create(name, n=3)
    broker.stop()
    wait_for(lambda: not is_subscribed(fed))
    assert fed.send(name, npy(ROWS[:100])).json()["rows"] == 100
    broker.start()
    wait_for(lambda: is_subscribed(fed))
    with sensor(broker, name) as (publish, hear):
        publish(npy(ROWS[100:200]))
        assert hear("estimate", rows=200)["x"] == x_after(200)
