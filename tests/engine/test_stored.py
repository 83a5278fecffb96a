"""Checkpoints of earlier releases still resume.

To add the present format's files: `python -m tests.engine.test_stored`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.engine.checkpoint import FORMAT_VERSION
from tests.helpers import in_blocks

STORED = Path(__file__).parent / "stored"
# Columns, right-hand sides, and the options that stop each run in the middle of its work.
RUNS = {
    "auto": (3, 1, {"memory": "30kB", "max_rows": 260}),
    "auto-stream": (3, 1, {"memory": "30kB", "max_rows": 1500}),
    "auto-wide": (30, 1, {"memory": "30kB", "max_rows": 17_000}),
    "quantile-rk": (3, 2, {"method": ss.QuantileRK(window=100), "memory": "30kB", "max_rows": 900}),
}


def system(name):
    """Whole numbers from a formula, so that the rows are the same on every machine."""
    columns, sides, _ = RUNS[name]
    counter = np.arange(3000 * columns).reshape(3000, columns)
    A = (counter**3 % 10_007 % 19 - 9).astype(float)
    x = np.arange(1.0, 1 + columns * sides).reshape(columns, sides)
    b = A @ x + (counter[:, :1] // columns % 10 == 0) * (counter[:, :1] % 97 + 50)
    return ([in_blocks(A, b)] if "stream" in name else [A, b]), x.squeeze()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_goes_on_to_the_answer(name, version, tmp_path):
    source, x = system(name)
    seen = []
    copy = shutil.copy(STORED / f"{name}-v{version}.checkpoint", tmp_path)
    result = ss.resume(copy, *source, max_rows=None, callback=seen.append)
    assert seen[0].rows_read > 0.8 * RUNS[name][2]["max_rows"]
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, x, rtol=1e-8)


if __name__ == "__main__":
    for name, (_, _, options) in RUNS.items():
        path = STORED / f"{name}-v{FORMAT_VERSION}.checkpoint"
        print(name, ss.solve(*system(name)[0], checkpoint=path, **options).status)
