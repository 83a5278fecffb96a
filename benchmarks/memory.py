"""Peak memory of a full pass, which must not grow with the file. It needs 8 GB of disk."""

import json

from benchmarks.auto import on_disk
from benchmarks.measure import peak_memory, print_table
from streamsolve.sources.synthetic import Recipe

METHODS = ("quantile-rk", "auto")


def peak_of_a_pass(path: object, rows: int, method: str) -> float:
    options = ["--method", method, "--memory", "64MB", "--json"]
    if method != "auto":
        options += ["--set", "tol=0", "--max-rows", str(rows)]
    peak, printed = peak_memory("-m", "streamsolve", "solve", path, *options)
    assert json.loads(printed)["rows_read"] >= rows
    return peak


if __name__ == "__main__":
    table = []
    for name in ("system.h5", "system.zarr"):
        peaks: dict[str, list[float]] = {method: [] for method in METHODS}
        for rows in (1_000_000, 10_000_000):
            with on_disk(Recipe(rows, 100, noise=0.01), name) as path:
                for method in METHODS:
                    if rows == 1_000_000:
                        peak_of_a_pass(path, rows, method)  # The first run may have to compile.
                    peaks[method].append(peak_of_a_pass(path, rows, method))
        table += [[name, method, *pair, pair[1] / pair[0]] for method, pair in peaks.items()]
    header = ["file", "method", "0.8 GB file", "8 GB file", "ratio"]
    print_table("Peak resident MB with --memory 64MB", header, table)
