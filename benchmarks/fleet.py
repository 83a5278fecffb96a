"""A fleet over MQTT: durable messages a second, memory, and the list of streams (Linux, Mosquitto).

Usage: python -m benchmarks.fleet [--devices 500] [--messages 150000] [--kills 50]
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import print_table
from benchmarks.service import footprint
from tests.service.fleets import LONG_QUEUE, PLUG, loads, publisher, survive_kills
from tests.service.running import Broker, Service

_KEPT_ROWS = 1000
"""A stream keeps so many for the dashboard, and its memory grows until it has them."""
_AHEAD = 5000
"""Messages that are sent before the service has caught up."""


def run(service: Service, broker: Broker, devices: int, messages: int) -> list[list[object]]:
    """Each stage is timed until its last row is durable. Every message has QoS 1."""
    service.create("plugs", **PLUG, topic="tele/+/SENSOR", by="topic")
    readings = [{"current": amps, "power": watts} for amps, watts in loads(10_007)]
    payloads, table, sent = list(map(json.dumps, readings)), [], 0

    def wait_until_it_holds(rows: int) -> None:
        while service.stream("plugs")["rows"] < rows:
            time.sleep(0.1)

    def stage(title: str, count: int) -> None:
        nonlocal sent
        started, lists = time.perf_counter(), []
        for start in range(sent, sent + count, 2500):
            wait_until_it_holds(start - _AHEAD)
            numbers = range(start, min(start + 2500, sent + count))
            publish((f"tele/plug{i % devices}/SENSOR", payloads[i % 10_007]) for i in numbers)
            lists.append(1e3 * service.http.get("/v1/streams").elapsed.total_seconds())
        wait_until_it_holds(sent := sent + count)
        speed = f"{count / (time.perf_counter() - started):,.0f}"
        table.append([title, speed, float(np.median(lists)), *footprint(service)])

    with publisher(broker) as publish:
        stage("the first 100 readings of each new device", 100 * devices)
        batch = json.dumps(readings[:_KEPT_ROWS])
        publish((f"tele/plug{i}/SENSOR", batch) for i in range(devices))
        wait_until_it_holds(sent := sent + _KEPT_ROWS * devices)
        for fifth in range(1, 6):
            stage(f"after 1,000 more each: to {fifth * messages // 5:,} messages", messages // 5)
    assert service.stream("plugs")["rows"] == sent
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=500)
    parser.add_argument("--messages", type=int, default=150_000)
    parser.add_argument("--kills", type=int, default=0, help="run the kill -9 trial instead")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder), LONG_QUEUE) as broker,
        Service(Path(folder), "--mqtt", f"127.0.0.1:{broker.port}") as service,
    ):
        if options.kills:
            count = survive_kills(service, broker, options.kills, options.devices)
            header = ["kills", "messages", "all held once, and each x equal to Online's"]
            print_table("kill -9 under a fleet", header, [[options.kills, f"{count:,}", "yes"]])
            return
        table = run(service, broker, options.devices, options.messages)
    header = ["stage", "messages/s", "listing (ms)", "memory (MB)", "disk (MB)"]
    print_table(f"{options.devices:,} devices that send single readings", header, table)


if __name__ == "__main__":
    main()
