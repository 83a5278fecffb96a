"""The service under load: durable rows a second, read times meanwhile, memory and disk (Linux).

Usage: python -m benchmarks.service [--rows 50000000] [--kills 50]
"""

import argparse
import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import print_table
from tests.service.crashes import rows_between, survive_kills
from tests.service.running import Service, npy

_MOST_SECONDS = 600


def footprint(service: Service) -> list[float]:
    """Resident memory and the state folder, in MB."""
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    disk = sum(path.stat().st_size for path in service.state.rglob("*"))
    return [int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) * 1024 / 1e6, disk / 1e6]


def load(service: Service, batch: int, rows: int) -> tuple[list[object], list[list[object]]]:
    """One client sends batches while another reads the stream."""
    name, batches = f"batches-of-{batch}", max(rows // batch, 5)
    bodies = [npy(rows_between(at * batch, (at + 1) * batch)) for at in range(50)]
    service.create(name, n=20)
    started, footprints, waits = time.perf_counter(), [], []

    def send() -> float:
        for at in range(batches):
            service.send(name, bodies[at % len(bodies)], offset=at * batch).raise_for_status()
            if (at + 1) % (batches // 5) == 0:
                footprints.append([f"{(at + 1) * batch:,}", *footprint(service)])
            assert time.perf_counter() - started < _MOST_SECONDS
        return time.perf_counter() - started

    with ThreadPoolExecutor(1) as pool, service.client() as reader:
        sending = pool.submit(send)
        while not sending.done():
            waits.append(1e3 * reader.get(f"/v1/streams/{name}").elapsed.total_seconds())
            time.sleep(0.01)
    speed, bare = batches * batch / sending.result(), bare_writes(service.state, bodies) * batch
    reads = np.percentile(waits, [50, 99]).tolist()
    return [f"{batch:,}", f"{speed:,.0f}", f"{bare:,.0f}", *reads], footprints


def bare_writes(folder: Path, bodies: list[bytes]) -> float:
    """Batches a second that the disk takes, each appended to a file and synced."""
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        started = time.perf_counter()
        for body in bodies:
            file.write(body)
            os.fsync(file.fileno())
        return len(bodies) / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--kills", type=int, default=0, help="run the kill -9 trial instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder)) as service:
        if options.kills:
            table = [[options.kills, f"{survive_kills(service, options.kills):,}", "yes"]]
            header = ["kills", "rows acknowledged", "all held once, and x equal to Online's"]
            print_table("kill -9 while four clients send and retry", header, table)
            return
        longest, footprints = load(service, 10_000, options.rows)
        others = [load(service, *sizes)[0] for sizes in ((1000, 2_000_000), (1, 1000))]
    header = [
        "rows a batch",
        "rows/s",
        "bare write and fsync",
        "read, median (ms)",
        "read, 99% (ms)",
    ]
    print_table("Durable rows in .npy batches, n = 20", header, [longest, *others])
    print_table("In batches of 10,000", ["rows", "memory (MB)", "disk (MB)"], footprints)


if __name__ == "__main__":
    main()
