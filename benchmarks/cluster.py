"""One Dask worker against two on compressed Zarr, and the bytes that a pass sends.

Each worker is held to one core, as if it were a machine: unheld, a lone worker's decompression
threads would use the whole host. The scheduler and the client share those same cores.
It needs Linux, and 5 GB of disk.
"""

import multiprocessing
import os
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from distributed import Client, LocalCluster

import streamsolve as ss
from benchmarks.auto import on_disk
from benchmarks.measure import best_times, print_table
from streamsolve.engine.cluster import feed
from streamsolve.sources.synthetic import Recipe
from streamsolve.steppers.linear.auto.dense.reservoir import Reservoir

RECIPE = Recipe(6_000_000, 100, noise=0.01)
ROUNDS = 2
CORES = sorted(os.sched_getaffinity(0))


def hold_to_core(cores: dict[str, int], dask_worker: Any) -> None:
    for thread in Path("/proc/self/task").iterdir():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), {cores[dask_worker.address]})


def count_traffic(path: Path, client: Client) -> list[list[object]]:
    """Pickled sizes of what goes out and what comes back, and the client's own time."""
    questions, answers, real = [], [], feed.Cluster.in_order

    def counting(self: Any, work: Any, question: Any, *rest: Any) -> Any:
        size = len(pickle.dumps(question))
        for answer in real(self, work, question, *rest):
            questions.append(size)
            answers.append((len(pickle.dumps(answer)), isinstance(answer, Reservoir)))
            yield answer

    feed.Cluster.in_order = counting
    started = time.thread_time()
    ss.solve(path, client=client)
    alone = time.thread_time() - started
    feed.Cluster.in_order = real
    sums = [size for size, is_pilot in answers if not is_pilot]
    return [
        ["rows in the file, MB", round(RECIPE.rows * 808 / 1e6)],
        ["pilot sample, MB", sum(size for size, is_pilot in answers if is_pilot) / 1e6],
        ["questions sent, MB", sum(questions) / 1e6],
        ["tasks", len(sums)],
        ["sums returned, MB", sum(sums) / 1e6],
        ["the client's own work, s", alone],
    ]


@contextmanager
def cluster_of(workers: int) -> Iterator[Client]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.run(hold_to_core, dict(zip(client.nthreads(), CORES, strict=False)))
        yield client


def read_share(path: Path, workers: int, which: int) -> float:
    """Seconds for a process on one core to decompress its share of the chunks."""
    os.sched_setaffinity(0, {CORES[which]})
    codec, chunk = numcodecs.Zstd(), np.empty(zarr.open_array(path / "A", mode="r").chunks)
    files = sorted(path.glob("A/c/*/*"))[which::workers]
    started = time.perf_counter()
    for file in files:
        codec.decode(file.read_bytes(), chunk)
    return time.perf_counter() - started


def bare_time(path: Path, workers: int) -> float:
    """What the machine itself gains from a second core, with no Dask and no serial stage."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return max(pool.map(partial(read_share, path, workers), range(workers)))


if __name__ == "__main__":
    with on_disk(RECIPE, "system.zarr", compress=True) as path:
        alone, times, gap = ss.solve(path), np.empty((ROUNDS, 2, 2)), 0.0
        for turn, workers in product(range(ROUNDS), (1, 2)):
            with cluster_of(workers) as client:
                shared = ss.solve(path, client=client)
                gap = max(gap, float(np.abs((shared.x - alone.x) / alone.stderr).max()))
                [seconds] = best_times(partial(ss.solve, path, client=client), repeats=1)
            times[turn, workers - 1] = seconds, bare_time(path, workers)
        with cluster_of(2) as client:
            traffic = count_traffic(path, client)
    names, (one, two) = ("`auto` on Dask", "bare decompression"), times.min(axis=0)
    by_round = (times[:, 0] / times[:, 1]).T
    spreads = [f"{ratios.min():.2f} to {ratios.max():.2f}" for ratios in by_round]
    table = list(zip(names, one, two, one / two, spreads, strict=True))
    header = ["", "one core, s", "two, s", "speed-up", "in single rounds"]
    print_table(f"{RECIPE.rows:,} x 100 in zstd Zarr", header, table)
    gaps = [["gap to one machine, in standard errors", gap]]
    print_table("One pass", ["", "auto"], traffic + gaps)
