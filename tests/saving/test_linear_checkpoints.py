"""Checkpoints of the linear methods, from every release, still resume.

To add the present format's files: `python -m tests.saving.test_linear_checkpoints VERSION`.
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from scipy import sparse

import streamsolve as ss
from streamsolve.steppers.linear.auto import choice
from tests.helpers import in_blocks

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "stored" / "linear"


@dataclass(frozen=True)
class Run:
    """A system, and the row at which its run was stopped."""

    max_rows: int | None
    columns: int = 3
    sides: int = 1
    stream: bool = False
    noisy: bool = False
    rare_column: bool = False
    corrupt_tenths: int = 1
    method: object = "auto"
    memory: str = "30kB"
    status: str = "converged"
    broad: bool = False
    """Taken down the path for many columns, whose own files would be large."""
    weighted: bool = False
    network: bool = False
    """Differences along a chain, whose first node is measured in a few rows."""
    stops_at_once: bool = False
    """After the first block, where no limit on rows can stop it."""

    def system(self):
        """From a formula, so that the rows are the same on every machine."""
        counter = np.arange(3000 * self.columns).reshape(3000, self.columns)
        row = counter[:, :1] // self.columns
        A = (counter**3 % 10_007 % 19 - 9).astype(float)
        if self.rare_column:
            A[:, 0] = row[:, 0] // 12 == 150
        if self.network:
            start, nodes = (
                row[:, 0] % (self.columns - 1),
                sparse.eye_array(self.columns, format="csr"),
            )
            A = nodes[start + 1] - nodes[start]
            A = sparse.vstack([A[:-4], nodes[[0, 0, 0, 0]]], "csr")
        x = np.arange(1.0, 1 + self.columns * self.sides).reshape(self.columns, self.sides)
        b = A @ x + (row % 10 < self.corrupt_tenths) * (counter[:, :1] % 97 + 50)
        b += self.noisy * (row**3 % 10_009 % 101 + row**3 % 10_037 % 101 - 100) / 4096
        return ([in_blocks(A, b)] if self.stream else [A, b]), x.squeeze()

    def call(self, function, *first, **options):
        weights = 1.0 + np.arange(3000) % 3 if self.weighted else None
        with patch.object(choice, "_GRAM_COLUMNS", 2 if self.broad else choice._GRAM_COLUMNS):
            return function(*first, *self.system()[0], weights=weights, **options)

    def solve(self, **options):
        settings = {"method": self.method, "memory": self.memory, "max_rows": self.max_rows}
        return self.call(ss.solve, callback=lambda _: self.stops_at_once, **settings, **options)


RUNS = {
    "auto": Run(260),
    "auto-sampling": Run(100, noisy=True),
    "auto-refining": Run(1500, noisy=True),
    "auto-sampling-all": Run(1500, noisy=True, corrupt_tenths=5),
    "auto-rare-column": Run(4500, noisy=True, rare_column=True),
    "auto-finished": Run(None, noisy=True),
    "auto-sides": Run(1500, sides=3, noisy=True, memory="60kB"),
    "auto-batch": Run(None, sides=40, noisy=True, memory="6MB", stops_at_once=True),
    "auto-stream": Run(1500, stream=True),
    "auto-stream-sampling": Run(100, stream=True, noisy=True),
    "auto-stream-sides": Run(1500, sides=2, stream=True, noisy=True, memory="60kB"),
    "auto-stream-wide": Run(1000, columns=12, stream=True, memory="14kB", status="incomplete"),
    "auto-wide": Run(17_000, columns=30),
    "auto-wide-scaling": Run(1000, columns=30),
    "auto-wide-measuring": Run(4000, columns=30),
    "auto-wide-weighing": Run(7000, columns=30),
    "auto-wide-aiming": Run(106_000, columns=30),
    "auto-wide-confirming": Run(112_000, columns=30),
    "auto-wide-finished": Run(None, columns=30),
    "auto-wide-sides": Run(17_000, columns=30, sides=2),
    "auto-factoring": Run(1500, noisy=True, broad=True),
    "auto-starting": Run(6000, noisy=True, broad=True),
    "auto-ridge": Run(60_000, noisy=True, method=ss.Auto(ridge=1)),
    "auto-network": Run(13_000, columns=110, noisy=True, network=True, memory="500kB"),
    "auto-network-finished": Run(None, columns=110, noisy=True, network=True, memory="500kB"),
    "auto-weights": Run(1500, noisy=True, weighted=True),
    "quantile-rk": Run(900, sides=2, method=ss.QuantileRK(window=100)),
}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.checkpoint")), ids=lambda path: path.stem)
def test_a_stored_run_goes_on_to_the_answer(path, tmp_path):
    run, seen = RUNS[path.stem.rpartition("-")[0]], []
    x = run.system()[1]
    result = run.call(ss.resume, shutil.copy(path, tmp_path), max_rows=None, callback=seen.append)
    assert (seen or [result])[0].rows_read > 0.6 * (run.max_rows or 3000)
    assert (result.status, np.any(result.ridge)) == (run.status, run.method == ss.Auto(ridge=1))
    np.testing.assert_allclose(
        result.x, x, rtol=1e-2 if run.noisy or run.status != "converged" else 1e-8
    )


if __name__ == "__main__":
    for name, run in RUNS.items():
        if not (path := STORED / f"{name}-v{sys.argv[1]}.checkpoint").exists():
            print(name, run.solve(checkpoint=path).status)
