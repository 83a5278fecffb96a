"""A fleet of plugs on a real broker, and kills under its load. The benchmarks use both."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import streamsolve as ss
from tests.service.running import wait_for

PLUG = {"columns": ["current"], "rhs": "power"}
LONG_QUEUE = "max_queued_messages 1000000"
_MOST_SECONDS = 600


def loads(count, volts=230, seed=0):
    """Current and power, as a plug rounds them."""
    rng = np.random.default_rng(seed)
    amps = rng.uniform(1, 5, count).round(3)
    return np.c_[amps, (volts * amps + rng.standard_normal(count)).round(1)].tolist()


@contextmanager
def publisher(broker):
    """A function that publishes pairs of a topic and a payload, until the broker has them all."""
    client = Client(CallbackAPIVersion.VERSION2)
    client.max_inflight_messages_set(0)
    client.connect("127.0.0.1", broker.port, keepalive=3600)
    client.loop_start()

    def publish(messages, qos=1):
        for sent in [client.publish(topic, payload, qos) for topic, payload in messages]:
            sent.wait_for_publish(_MOST_SECONDS)

    try:
        yield publish
    finally:
        client.disconnect()
        client.loop_stop()


def survive_kills(service, broker, kills, devices):
    """Asserts that every device's fit has the bits of `Online`, and returns how many messages came.

    Half the devices send whole readings. The others send a bare number a topic, with one current
    for every five powers, so that a kill always finds held values. New devices keep joining.
    """
    service.create("whole", **PLUG, topic="tele/+/SENSOR", by="topic")
    service.create("bare", **PLUG, topic="esp/+/sensor/+/state", by="topic", hold=3600)
    rows, done, is_down, rng = {}, Event(), Event(), np.random.default_rng(0)

    def reading(number):
        fleet, name = ("whole", "bare")[number % 2], f"plug {number}"
        own = rows.setdefault((fleet, name), [])
        is_new = fleet == "whole" or len(own) % 5 == 0
        amps = round(rng.uniform(1, 5), 3) if is_new else own[-1][0]
        own.append((amps, watts := round((100 + number) * amps + rng.normal(), 1)))
        if fleet == "whole":
            return [(f"tele/{name}/SENSOR", f'{{"current": {amps}, "power": {watts}}}')]
        values = [("current", amps)] * is_new + [("power", watts), ("uptime", len(own))]
        return [(f"esp/{name}/sensor/{field}/state", str(value)) for field, value in values]

    def feed():
        count = 0
        with publisher(broker) as publish:
            # The devices go on while the service starts, but more slowly.
            while not done.wait(0.5 if is_down.is_set() else 0.01):
                numbers = rng.integers(min(10 + count // 20, devices), size=20).tolist()
                publish(messages := [it for number in numbers for it in reading(number)])
                count += len(messages)
        return count

    def held():
        return sum(service.stream(fleet)["rows"] for fleet in ("whole", "bare"))

    with ThreadPoolExecutor(1) as pool:
        feeding = pool.submit(feed)
        try:
            for pause in np.random.default_rng(1).uniform(0, 1, kills):
                before = held()
                wait_for(lambda: held() > before or feeding.done(), _MOST_SECONDS)  # noqa: B023
                time.sleep(pause)
                service.kill()
                is_down.set()
                service.start()
                is_down.clear()
        finally:
            done.set()
    wait_for(lambda: held() >= sum(map(len, rows.values())), _MOST_SECONDS)
    fleets = {fleet: service.stream(fleet) for fleet in ("whole", "bare")}
    for (fleet, name), own in rows.items():
        online, stream = ss.Online(1), service.stream(fleets[fleet]["devices"][name])
        online.update(*np.array(own).T)
        x = None if online.status == "waiting" else online.x.tolist()
        assert (stream["rows"], stream["missing_rows"], stream["x"]) == (len(own), 0, x), name
    uptimes = sum(len(own) for (fleet, _), own in rows.items() if fleet == "bare")
    wait_for(lambda: service.stream("bare")["passed_over"] == uptimes)
    assert not any(fleet["warnings"] for fleet in fleets.values()), fleets
    return feeding.result()
