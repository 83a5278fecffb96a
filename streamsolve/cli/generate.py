"""The command `generate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsolve.cli import options
from streamsolve.cli.text import printable


def generate(
    out: Annotated[Path, Argument(help="A new .h5 or .zarr file.")],
    rows: Annotated[int, Option(metavar="M")] = 100_000,
    columns: Annotated[int, Option(metavar="N")] = 100,
    corrupt: Annotated[float, Option(metavar="SHARE", help="The share of corrupt rows.")] = 0.2,
    size: Annotated[float, Option(help="The largest corruption; a clean b is about 1.")] = 5.0,
    noise: Annotated[float, Option(help="The standard deviation of every row's noise.")] = 0.0,
    model: Annotated[str, Option(help="gaussian, coherent, bernoulli or phantom.")] = "gaussian",
    compress: Annotated[bool, Option("--compress", help="gzip for HDF5, zstd for Zarr.")] = False,
    seed: options.Seed = 0,
) -> None:
    """Write a corrupted test system, with its answer, in bounded memory."""
    from streamsolve.sources.synthetic import Recipe, write_system

    write_system(out, Recipe(rows, columns, corrupt, size, noise, model, seed), compress)
    print(f"Wrote {printable(str(out))}: A ({rows:,} x {columns:,}), b, x_true and corrupt.")
