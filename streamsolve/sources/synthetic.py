"""Corrupted test systems of any size, written in bounded memory."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve._files import check_writable
from streamsolve._units import format_size
from streamsolve.sources.source import MAX_COLUMNS

MODELS = ("gaussian", "coherent", "bernoulli", "phantom")
_CHUNK_BYTES = 2_000_000
_CHUNKS_PER_PIECE = 8


@dataclass(frozen=True)
class Recipe:
    """The models are those of the quantile paper. In `phantom`, the corrupt rows agree."""

    rows: int
    columns: int
    corrupt: float = 0.2
    size: float = 5.0
    """Corruptions are uniform within this many standard deviations of a clean b."""
    noise: float = 0.0
    model: str = "gaussian"
    seed: int = 0

    def __post_init__(self) -> None:
        for holds, rule in (
            (self.rows > 0, "rows must be at least 1"),
            (0 < self.columns <= MAX_COLUMNS, f"columns must be from 1 to {MAX_COLUMNS:,}"),
            (0 <= self.corrupt <= 1, "corrupt must be a share from 0 to 1"),
            (
                0 <= self.size < np.inf and 0 <= self.noise < np.inf,
                "size and noise must be 0 or more",
            ),
            (self.model in MODELS, f"model must be one of {', '.join(MODELS)}"),
            (self.seed >= 0, "seed must be 0 or more"),
        ):
            if not holds:
                raise StreamsolveError(f"Cannot generate that system: {rule}.")

    @property
    def chunk_rows(self) -> int:
        return min(self.rows, max(1, _CHUNK_BYTES // (8 * self.columns)))

    def solutions(self) -> Array:
        """The true x, and the one that a phantom's rows agree on. Each gives b unit variance."""
        rng = np.random.default_rng([self.seed, 0])
        return rng.standard_normal((2, self.columns)) / np.sqrt(self.columns)

    def pieces(self) -> Iterator[tuple[Array, Array, Array]]:
        """Rows of A, of b, and of the mask of corrupt rows."""
        rng = np.random.default_rng([self.seed, 1])
        x, phantom = self.solutions()
        step = self.chunk_rows * _CHUNKS_PER_PIECE
        for start in range(0, self.rows, step):
            shape = min(step, self.rows - start), self.columns
            if self.model == "coherent":
                A = rng.random(shape)
            elif self.model == "bernoulli":
                A = rng.integers(2, size=shape) * 2.0 - 1
            else:
                A = rng.standard_normal(shape)
            b = A @ x + self.noise * rng.standard_normal(len(A))
            bad = rng.random(len(A)) < self.corrupt
            if self.model == "phantom":
                b[bad] = A[bad] @ phantom
            else:
                b[bad] += rng.uniform(-self.size, self.size, int(bad.sum()))
            yield A, b, bad


def write_system(path: Path, recipe: Recipe, compress: bool = False) -> None:
    """Write `A`, `b`, the true `x_true` and the mask `corrupt`, as HDF5 or Zarr by the suffix."""
    creators = {".h5": _new_hdf5, ".hdf5": _new_hdf5, ".zarr": _new_zarr}
    if path.suffix not in creators:
        raise StreamsolveError(f"Cannot tell how to write {path}. End its name in .h5 or .zarr.")
    if path.exists():
        raise StreamsolveError(f"{path} exists. Remove it, or name another file.")
    check_writable(path, [])
    needed, free = recipe.rows * (8 * recipe.columns + 9), shutil.disk_usage(path.parent).free
    if needed > free:
        raise StreamsolveError(
            f"{path} would take {format_size(needed)}, and the disk has {format_size(free)} free."
        )
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with explained(f"Cannot write {path}"), creators[path.suffix](partial, compress) as create:
            _fill(create, recipe)
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        partial.unlink(missing_ok=True)


def _fill(create: Any, recipe: Recipe) -> None:
    rows, columns, chunk_rows = recipe.rows, recipe.columns, recipe.chunk_rows
    create("x_true", (columns,), "f8", (columns,))[:] = recipe.solutions()[0]
    arrays = (
        create("A", (rows, columns), "f8", (chunk_rows, columns)),
        create("b", (rows,), "f8", (chunk_rows,)),
        create("corrupt", (rows,), "?", (min(rows, chunk_rows * _CHUNKS_PER_PIECE),)),
    )
    start = 0
    for piece in recipe.pieces():
        for array, values in zip(arrays, piece, strict=True):
            array[start : start + len(values)] = values
        start += len(piece[0])


@contextmanager
def _new_hdf5(path: Path, compress: bool) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "x") as file:
        yield lambda name, shape, dtype, chunks: file.create_dataset(
            name, shape, dtype, **({"chunks": chunks, "compression": "gzip"} if compress else {})
        )


@contextmanager
def _new_zarr(path: Path, compress: bool) -> Iterator[Any]:
    import zarr

    group = zarr.open_group(path, mode="w-")
    yield lambda name, shape, dtype, chunks: group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        compressors="auto" if compress else None,
        config={"write_empty_chunks": True},
    )
