"""Systems with known answers, and ways to store and run them."""

import re
import subprocess
import sys
from dataclasses import dataclass

import h5py
import numpy as np
import zarr


@dataclass
class System:
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    bad: np.ndarray

    def error(self, x):
        return np.linalg.norm(x - self.x) / np.linalg.norm(self.x)

    def oracle(self):
        """Least squares on the clean rows."""
        return np.linalg.lstsq(self.A[~self.bad], self.b[~self.bad], rcond=None)[0]


def normal(rng, shape, is_complex=False):
    if is_complex:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return rng.standard_normal(shape)


def planted(rows=4000, columns=10, *, A=None, bad=0.2, size=5.0, noise=0.0, seed=0, dtype=float):
    """A linear system. `bad` is the share of corrupt rows, or their mask."""
    rng = np.random.default_rng(seed)
    is_complex = np.dtype(dtype).kind == "c"
    A = normal(rng, (rows, columns), is_complex) if A is None else A
    rows, columns = A.shape
    x = normal(rng, columns, is_complex)
    b = A @ x + noise * normal(rng, rows, is_complex)
    mask = bad if isinstance(bad, np.ndarray) else rng.random(rows) < bad
    b[mask] += size * rng.uniform(-1, 1, mask.sum())
    return System(A, b, x, mask)


def save_hdf5(path, A, b, **options):
    with h5py.File(path, "w") as file:
        if isinstance(A, np.ndarray):
            file.create_dataset("A", data=A, **options)
        else:
            group = file.create_group("A")
            group.attrs.update({"shape": A.shape, "encoding-type": "csr_matrix"})
            group.update({"data": A.data, "indices": A.indices, "indptr": A.indptr})
        file["b"] = b
    return path


def save_zarr(path, A, b, zarr_format=3, **options):
    root = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    if isinstance(A, np.ndarray):
        root.create_array("A", data=A, **options)
    else:
        group = root.create_group("A", attributes={"shape": list(A.shape)})
        for part in ("data", "indices", "indptr"):
            group.create_array(part, data=getattr(A, part))
    root.create_array("b", data=b)
    return path


def in_blocks(A, b, size=500):
    for start in range(0, len(b), size):
        yield A[start : start + size], b[start : start + size]


def command(*arguments):
    return [sys.executable, "-m", "streamsolve", *map(str, arguments)]


def run_cli(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=300, **options
    )


def assert_refused(process, *words):
    """Bad input: exit code 2, and one line that holds the given words."""
    assert process.returncode == 2, process.stderr
    assert "Traceback" not in process.stderr
    line = process.stderr.strip().splitlines()[-1]
    assert line.startswith("error: ")
    assert all(word in line for word in words), line


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
