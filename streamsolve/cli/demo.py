"""The command `demo`."""

import tempfile
from pathlib import Path

import typer

from streamsolve._units import format_size
from streamsolve.cli.text import print_facts

_MEMORY = "16MB"


def demo() -> None:
    """Solve a corrupted system from disk, and compare with least squares."""
    import numpy as np

    import streamsolve
    from streamsolve.cli.outputs import EXIT_CODES
    from streamsolve.sources.synthetic import Recipe, write_system

    recipe = Recipe(rows=200_000, columns=50, corrupt=0.2, size=100.0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "demo.h5"
        write_system(path, recipe)
        print(
            f"Solving {recipe.rows:,} x {recipe.columns} ({format_size(path.stat().st_size)} on "
            f"disk, {recipe.corrupt:.0%} of the rows corrupt) in {_MEMORY} of memory.",
            flush=True,
        )
        result = streamsolve.solve(path, memory=_MEMORY, progress=True)

    normal_equations = sum(A.T @ np.c_[A, b] for A, b, _ in recipe.pieces())
    assert isinstance(normal_equations, np.ndarray)
    least_squares = np.linalg.solve(normal_equations[:, :-1], normal_equations[:, -1])
    truth = recipe.solutions()[0]
    errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (result.x, least_squares)]
    print_facts(
        [
            ("status", result.status),
            ("rows judged corrupt", f"{result.outlier_fraction:.1%}"),
            ("streamsolve's error", f"{errors[0]:.1e}"),
            ("least squares' error", f"{errors[1]:.1e}"),
        ]
    )
    raise typer.Exit(EXIT_CODES[result.status])
