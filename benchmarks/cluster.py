"""One Dask worker against two on compressed Zarr, and the bytes that a pass sends.

Each worker is held to one core, as if it were a machine: unheld, a lone worker's decompression
threads would use the whole host. The scheduler and the client share those same cores.
"""

import os
import pickle
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import streamsolve as ss
from benchmarks.auto import on_disk
from benchmarks.measure import best_times, print_table
from streamsolve.engine.cluster import feed
from streamsolve.sources.synthetic import Recipe

RECIPE = Recipe(10_000_000, 100, noise=0.01)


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
            answers.append((len(pickle.dumps(answer)), hasattr(answer, "stretches")))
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


if __name__ == "__main__":
    with on_disk(RECIPE, "system.zarr", compress=True) as path:
        alone, times, table = ss.solve(path), [], []
        for workers in (1, 2):
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
                cores = dict(zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False))
                client.run(hold_to_core, cores)
                gap = np.abs((ss.solve(path, client=client).x - alone.x) / alone.stderr).max()
                times += best_times(partial(ss.solve, path, client=client), repeats=3)
                table.append([workers, times[-1], times[0] / times[-1], float(gap)])
                traffic = count_traffic(path, client) if workers == 2 else []
    header = ["workers", "seconds", "speed-up", "gap to one machine, in standard errors"]
    print_table(f"{RECIPE.rows:,} x 100 in zstd Zarr", header, table)
    print_table("One pass", ["", "auto"], traffic)
