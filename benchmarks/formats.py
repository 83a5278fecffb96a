"""Each table format at two sizes: time, peak memory, and pyarrow's own read beside them.

`python -m benchmarks.formats [FORMAT ...]`, such as `csv` or `jsonl`; by default, all. A read
is `open` and then one pass that gives every row as a row, which pyarrow's columns are not yet.
"""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.json
import pyarrow.parquet
from sklearn.datasets import dump_svmlight_file

import streamsolve as ss
from benchmarks.measure import best_times, peak_memory, print_table
from streamsolve.sources.schedule.order import in_storage_order
from streamsolve.sources.schedule.plan import make_plan

COLUMNS = 20
ROWS, WORKBOOK_ROWS = 1_000_000, 30_000
MEMORY, WORKBOOK_MEMORY = 32_000_000, 256_000_000
SLOW = ("csv", "jsonl", "svm", "xlsx")
"""To parse, and so repeated less."""
X = np.arange(1.0, COLUMNS + 1)


def table(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, COLUMNS)).round(6)
    b = A @ X + rng.normal(scale=0.01, size=rows) + 50 * (rng.random(rows) < 0.2)
    return pd.DataFrame(A).add_prefix("c").assign(y=b.round(6))


def write_stream(frame: pd.DataFrame, path: Path) -> None:
    rows = pa.table(frame)
    with pa.ipc.new_stream(str(path), rows.schema) as writer:
        writer.write_table(rows, 1 << 16)


def read_stream(path: Path) -> None:
    pa.ipc.open_stream(pa.OSFile(str(path))).read_all()


def write_libsvm(frame: pd.DataFrame, path: Path) -> None:
    dump_svmlight_file(frame.to_numpy()[:, :-1], frame.y, str(path), zero_based=False)


Frame = pd.DataFrame
FORMATS: dict[str, tuple[str, Callable, Callable | None]] = {
    "csv": ("CSV", lambda f, path: pa.csv.write_csv(pa.table(f), path), pa.csv.read_csv),
    "parquet": ("Parquet", Frame.to_parquet, pa.parquet.read_table),
    "arrow": (
        "Arrow",
        partial(Frame.to_feather, compression="uncompressed"),
        pa.feather.read_table,
    ),
    "feather": ("Arrow, LZ4", Frame.to_feather, pa.feather.read_table),
    "arrows": ("Arrow stream", write_stream, read_stream),
    "jsonl": (
        "JSON Lines",
        partial(Frame.to_json, orient="records", lines=True),
        pa.json.read_json,
    ),
    "h5": ("pandas, fixed", partial(Frame.to_hdf, key="t", mode="w"), None),
    "hdf": (
        "pandas, table",
        partial(Frame.to_hdf, key="t", mode="w", format="table", index=False),
        None,
    ),
    "svm": ("LIBSVM", write_libsvm, None),
    "xlsx": ("Excel", partial(Frame.to_excel, index=False), None),
}


def read_every_row(path: Path, memory: int) -> None:
    with ss.open(path, memory=memory) as source:
        blocks = in_storage_order(source, make_plan(source, memory), None)
        assert sum(len(block) for block in blocks) == source.rows


def solve(path: Path, memory: int) -> None:
    assert ss.solve(path, memory=memory).status == "converged"


def command_peak(path: Path, memory: int) -> int:
    peak, printed = peak_memory("-m", "streamsolve", "solve", path, "--memory", memory, "--json")
    assert np.allclose(json.loads(printed)["x"], X, atol=0.01)
    return round(peak)


def measure(suffix: str, folder: Path) -> list[object]:
    title, write, peer = FORMATS[suffix]
    rows, memory = (WORKBOOK_ROWS, WORKBOOK_MEMORY) if suffix == "xlsx" else (ROWS, MEMORY)
    small, large = folder / f"small.{suffix}", folder / f"large.{suffix}"
    write(table(rows // 10), small)
    write(table(rows), large)
    os.sync()
    solve(small, memory)  # Compiles, so that no peak includes the compiler's.
    reads = [partial(read_every_row, path, memory) for path in (small, large)]
    others = [lambda: ss.open(large).close(), partial(peer, large)] if peer else []
    tenth, whole, *compared = best_times(*reads, *others, repeats=2 if suffix in SLOW else 7)
    (solving,) = best_times(partial(solve, large, memory), repeats=1 if suffix in SLOW else 3)
    peaks = f"{command_peak(small, memory)}, {command_peak(large, memory)}"
    size = round(large.stat().st_size / 1e6)
    ratios = [compared[0] / compared[1], whole / compared[1]] if peer else ["", ""]
    return [title, size, whole, whole / tenth, *ratios, solving, peaks]


def main() -> None:
    lines = []
    for suffix in sys.argv[1:] or FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            lines.append(measure(suffix, Path(folder)))
    header = ["format", "MB", "read, s", "read / a tenth's", "`open` / pyarrow", "read / pyarrow"]
    title = f"{ROWS:,} x {COLUMNS} in {MEMORY // 10**6} MB; a workbook has {WORKBOOK_ROWS:,} rows"
    print_table(title, [*header, "`solve`, s", "peak MB: a tenth, all"], lines)


if __name__ == "__main__":
    main()
