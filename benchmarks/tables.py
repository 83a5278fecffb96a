"""What it costs to refuse input just past each limit, and the memory of a report."""

import gzip
import json
import resource
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from benchmarks.measure import peak_memory, print_table

_CAPPED = (
    "import resource, sys; resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9));"
    "sys.stderr = sys.stdout; from streamsolve.cli import main; main()"
)
_LONG = b"7" * 16_000_001 + b"\n"
_ROWS = b"p,y\n" + b"1.5,2\n" * 50_000


def _arrays(columns: int, sides: int, **options: object) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        with h5py.File(path, "w") as file:
            file.create_dataset("A", (200_000, columns), "f8", **options)
            file.create_dataset("b", (200_000, sides), "f8", chunks=(1, 1))

    return write


def _workbook(path: Path) -> None:
    pd.DataFrame({"p": [1, 2], "y": [1, 2]}).to_excel(path, engine="openpyxl")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet2.xml", b" " * 128_000_001)


def _fields(line: Callable[[int], object]) -> Callable[[Path], object]:
    return lambda path: path.write_text("\n".join(json.dumps(line(k)) for k in range(10_050)))


def _levels(path: Path) -> None:
    path.write_text("g,y\n" + "".join(f"n{k},1.5\n" for k in range(5_000_001)))


def _headers(path: Path) -> None:
    path.write_text("".join(f"p,y,c{k}\n1.5,2,3\n1.5,2,3\n" for k in range(101)))


CASES: dict[str, tuple[Callable[[Path], object], list[str]]] = {
    "columns": (_arrays(10_000_001, 1, chunks=(1, 1000)), []),
    "a feature of LIBSVM": (lambda path: path.write_text("1 1:2\n1 10000001:2\n"), []),
    "right-hand sides": (_arrays(100, 100_001, chunks=(100, 100)), []),
    "one chunk": (_arrays(81, 1, chunks=(200_000, 81), compression="gzip"), []),
    "a line of CSV": (lambda path: path.write_bytes(_ROWS + _LONG + _ROWS), []),
    "the first line, packed": (lambda path: path.write_bytes(gzip.compress(_LONG + _ROWS)), []),
    "a line of JSON": (lambda path: path.write_bytes(b'{"p": 1, "y": 2}\n' * 999 + _LONG), []),
    "a line of LIBSVM": (lambda path: path.write_bytes(b"2 1:1\n" * 999 + _LONG), []),
    "fields, one in each line": (_fields(lambda k: {f"k{k}": 1, "y": k}), []),
    "fields, nested": (_fields(lambda k: {f"a{k // 100}": {f"b{k % 100}": 1}, "y": k}), []),
    "levels": (_levels, ["--categories", "g"]),
    "headers": (_headers, []),
    "missing codes": (lambda p: p.write_bytes(_ROWS), ["--missing", str([*range(101)])[1:-1]]),
    "a workbook": (_workbook, []),
}


def _command(*arguments: object) -> tuple[float, float, str]:
    """Its processor seconds, its peak MB, and what it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    peak, said = peak_memory("-c", _CAPPED, *arguments)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak, said


def limits(folder: Path) -> None:
    table = []
    for name, (write, flags) in CASES.items():
        write(path := folder / "input")
        seconds, peak, said = _command("solve", path, *flags)
        refusal = said.partition("error: ")[2].replace(str(path), "FILE")
        table.append([name, seconds, round(peak), refusal[:70] or f"NOT REFUSED: {said[-70:]!r}"])
    print_table("Just past a limit, in 1 GB", ["limit", "CPU s", "peak MB", "refusal"], table)


def reports(folder: Path) -> None:
    table = []
    for suffix in ("csv", "parquet"):
        peaks = []
        for rows in (300_000, 3_000_000):
            rng, path = np.random.default_rng(0), folder / f"log.{suffix}"
            frame = pd.DataFrame(rng.normal(size=(rows, 4)).round(4), columns=list("pqrs"))
            frame["y"] = frame.sum(axis=1) + rng.normal(0, 0.01, rows).round(4)
            frame["y"] += 50 * (rng.random(rows) < 0.2)
            frame["serial"] = "P" + frame.index.astype(str)
            getattr(frame, f"to_{suffix}")(path, index=False)
            flags = ["--memory", "16MB", "--report", folder / "bad.csv", "--keep", "serial"]
            seconds, peak, said = _command("solve", path, *flags)
            assert "converged" in said and "error" not in said, said
            peaks += [round(peak), seconds]
        table.append([suffix, *peaks])
    header = ["file", "300,000 rows: MB", "CPU s", "3,000,000 rows: MB", "CPU s"]
    print_table("A solve and its report, with 20% corrupt", header, table)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["limits", "reports"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"limits": limits, "reports": reports}[part](Path(scratch))
