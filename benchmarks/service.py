"""The service under load: durable rows a second, read times meanwhile, memory and disk (Linux).

Usage: python -m benchmarks.service [--rows 20000000] [--kills 50]
"""

import argparse
import json
import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import print_table
from streamsolve.service.ingest.times import as_text
from tests.helpers import planted
from tests.service.crashes import survive_kills
from tests.service.running import Service, npy

_MOST_SECONDS = 600
_DISTINCT_ROWS = 50_000
_TEXT_FORMS = ("JSON Lines", "line protocol", "CSV")


def footprint(service: Service) -> list[float]:
    """Resident memory and the state folder, in MB."""
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    disk = sum(path.stat().st_size for path in service.state.rglob("*"))
    return [int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) * 1024 / 1e6, disk / 1e6]


def body_of(form: str, rows: np.ndarray) -> bytes:
    """Text has a time in each row, and six digits in each number."""
    if form == ".npy":
        return npy(rows)
    names, lines = [*(f"sensor{j}" for j in range(rows.shape[1] - 1)), "b"], []
    for at, row in enumerate(rows.tolist(), 1_772_366_400):
        fields = {name: float(f"{value:.6g}") for name, value in zip(names, row, strict=True)}
        if form == "JSON Lines":
            lines.append(json.dumps({"at": as_text(at), **fields}))
        elif form == "CSV":
            lines.append(",".join([as_text(at), *map(str, fields.values())]))
        else:
            pairs = ",".join(f"{name}={value}" for name, value in fields.items())
            lines.append(f"plant,site=north {pairs} {at}000000000")
    return "\n".join([",".join(["at", *names])] * (form == "CSV") + lines).encode()


def load(
    service: Service, form: str, n: int, batch: int, rows: int
) -> tuple[list[object], list[list[object]]]:
    """One client sends batches while another reads the stream."""
    name, batches = re.sub(r"\W", "", f"{form}_{n}_{batch}"), max(rows // batch, 5)
    system = planted(_DISTINCT_ROWS, n, noise=0.01)
    table = np.c_[system.A, system.b][: batches * batch]
    bodies = [body_of(form, part) for part in np.split(table, len(table) // batch)]
    service.create(name, columns=[f"sensor{j}" for j in range(n)], rhs="b", time="at")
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
    return [form, n, f"{batch:,}", f"{speed:,.0f}", f"{bare:,.0f}", *reads], footprints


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
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--kills", type=int, default=0, help="run the kill -9 trial instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder)) as service:
        if options.kills:
            table = [[options.kills, f"{survive_kills(service, options.kills):,}", "yes"]]
            header = ["kills", "rows acknowledged", "all held once, and x equal to Online's"]
            print_table("kill -9 while four clients send and retry", header, table)
            return
        longest, footprints = load(service, ".npy", 20, 10_000, options.rows)
        cases = [(".npy", 20, 1000, 500_000), (".npy", 20, 1, 500)]
        cases += [(form, n, 10_000, 250_000) for form in _TEXT_FORMS for n in (3, 20)]
        others = [load(service, *case)[0] for case in cases]
    header = ["form", "n", "rows a batch", "rows/s", "bare write and fsync"]
    header += ["read, median (ms)", "read, 99% (ms)"]
    print_table("Durable rows, 20% of them corrupt", header, [longest, *others])
    print_table("In the first of those runs", ["rows", "memory (MB)", "disk (MB)"], footprints)


if __name__ == "__main__":
    main()
