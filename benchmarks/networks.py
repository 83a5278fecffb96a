"""Sparse networks and panels, beside other solvers: `python -m benchmarks.networks [memory]`."""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import qdldl
from scipy import sparse
from scipy.sparse.linalg import lsmr

import streamsolve as ss
from benchmarks.measure import peak_memory, print_table

NOISE, MEMORY = 0.05, "1GB"


@dataclass
class System:
    A: sparse.csr_array
    table: pd.DataFrame | None = None
    """The same rows as slopes and two factors, where they are a panel."""


def levels(codes: np.ndarray) -> sparse.csr_array:
    return sparse.eye_array(codes.max() + 1, format="csr")[codes]


def mosaic(side: int = 400) -> System:
    """The offsets between each tile and its eight neighbours. The first tile is held at 0."""
    g = np.arange(side * side).reshape(side, side)
    pairs = [(g[:, :-1], g[:, 1:]), (g[:-1], g[1:])]
    pairs += [(g[:-1, :-1], g[1:, 1:]), (g[:-1, 1:], g[1:, :-1])]
    start, end = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in range(2))
    tiles = sparse.eye_array(side * side, format="csr")
    return System((tiles[end] - tiles[start])[:, 1:])


def two_way(first: np.ndarray, second: np.ndarray) -> System:
    """Two slopes and two factors, in their largest connected part."""
    both = sparse.hstack([levels(first), levels(second)], "csr")
    part = sparse.csgraph.connected_components(both.T @ both)[1]
    kept = part[first] == np.bincount(part).argmax()
    first, second = (np.unique(codes[kept], return_inverse=True)[1] for codes in (first, second))
    u, v = np.random.default_rng(1).standard_normal((2, len(first)))
    A = sparse.hstack([np.c_[u, v], levels(first), levels(second)[:, 1:]], "csr")
    return System(A, pd.DataFrame({"u": u, "v": v, "first": first, "second": second}))


def panel(workers: int = 50_000, firms: int = 5000, years: int = 10) -> System:
    """Workers move seldom, and only to a firm nearby."""
    rng = np.random.default_rng(0)
    moves = rng.integers(-20, 21, (workers, years)) * (rng.random((workers, years)) < 0.15)
    firm = (rng.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)) % firms
    return two_way(np.repeat(np.arange(workers), years), firm.ravel())


def ratings(rows: int = 1_000_000, users: int = 20_000, items: int = 2000) -> System:
    """Anyone may rate anything, so the system is well-conditioned."""
    rng = np.random.default_rng(0)
    return two_way(rng.integers(users, size=rows), rng.integers(items, size=rows))


def measured(A: sparse.csr_array, share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true predictions, b, and the mask of its gross errors, of 20 to 200 noise levels."""
    rng, m = np.random.default_rng(2), A.shape[0]
    truth, bad = A @ (10 * rng.standard_normal(A.shape[1])), rng.random(m) < share
    errors = rng.standard_normal(m) + bad * rng.choice([-1, 1], m) * rng.uniform(20, 200, m)
    return truth, truth + NOISE * errors, bad


@contextmanager
def stored(A: sparse.csr_array, b: np.ndarray) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "system.h5", "w") as file:
            group = file.create_group("A")
            group.attrs.update({"encoding-type": "csr_matrix", "shape": A.shape})
            group.update({"data": A.data, "indices": A.indices, "indptr": A.indptr})
            file["b"] = b
        yield path


def by_streamsolve(system: System, path: Path) -> tuple[np.ndarray, object]:
    result = ss.solve(path, memory=MEMORY)
    assert result.status == "converged", result.message
    return system.A @ result.x, round(result.rows_read / system.A.shape[0])


def by_lsmr(system: System, b: np.ndarray) -> tuple[np.ndarray, object]:
    scaled = system.A @ sparse.diags_array(1 / sparse.linalg.norm(system.A, axis=0))
    y, _, steps, *_ = lsmr(scaled, b, atol=1e-8, btol=1e-8, conlim=0, maxiter=20_000)
    return scaled @ y, steps


def factored(A: sparse.csr_array, b: np.ndarray) -> np.ndarray:
    return qdldl.Solver(sparse.csc_matrix(A.T @ A)).solve(A.T @ b)


def by_factor(system: System, b: np.ndarray) -> tuple[np.ndarray, object]:
    return system.A @ factored(system.A, b), 1


def by_pyfixest(system: System, b: np.ndarray) -> tuple[np.ndarray, object]:
    import pyfixest

    # Its default, alternating projections, gives up on the panel after 10,000 steps.
    options = {"fixef_rm": "none", "demeaner": pyfixest.LsmrDemeaner()}
    fit = pyfixest.feols("b ~ u + v | first + second", system.table.assign(b=b), **options)
    return b - fit.resid(), "–"


def timed(solver: Callable, system: System, given: object) -> tuple[np.ndarray, object, float]:
    started = time.perf_counter()
    return *solver(system, given), time.perf_counter() - started


def compare() -> None:
    table = []
    for warm_up in mosaic(120), panel(500, 50), ratings(20_000, 3000, 3000):
        ss.solve(warm_up.A, b := measured(warm_up.A, 0.05)[1], memory="40MB")
    by_pyfixest(warm_up, b)
    for name, system in ("mosaic", mosaic()), ("panel", panel()), ("ratings", ratings()):
        solvers = {"**streamsolve**": by_streamsolve, "LSMR": by_lsmr, "sparse factor": by_factor}
        solvers |= {} if system.table is None else {"pyfixest": by_pyfixest}
        cells: dict[str, list[object]] = {label: [] for label in solvers}
        for share in 0.0, 0.05:
            truth, b, bad = measured(system.A, share)
            kept = sparse.diags_array(np.where(bad, 1e-5, 1.0))
            oracle = np.median(np.abs(system.A @ factored(kept @ system.A, kept @ b) - truth))
            with stored(system.A, b) as path:
                for label, solver in solvers.items():
                    found, passes, seconds = timed(solver, system, path if "*" in label else b)
                    cells[label] += [seconds, passes, np.median(np.abs(found - truth)) / oracle]
        size = "{} {:,} x {:,}".format(name, *system.A.shape)
        table += [[size, label, *row] for label, row in cells.items()]
    header = ["system", "solver", "clean: s", "passes", "error", "5% gross: s", "passes", "error"]
    print_table("Sparse systems", header, table)


def peak_of(A: sparse.csr_array, memory: str) -> tuple[float, bool]:
    with stored(A, measured(A, 0.05)[1]) as path:
        peak, printed = peak_memory(
            "-m", "streamsolve", "solve", path, "--memory", memory, "--json"
        )
    result = json.loads(printed)
    assert result["status"] == "converged", result["message"]
    return peak, result["stderr"] is not None


def memory() -> None:
    """Each budget is about the least that holds the system's normal matrix, or that does not."""
    base = min(peak_of(mosaic(20).A, "64MB")[0] for _ in range(2))
    cases = [("mosaic", mosaic(250), "240MB"), ("panel", panel(40_000, 4000), "160MB")]
    table = []
    for name, system, budget in [*cases, ("ratings", ratings(), "64MB")]:
        (once, has_matrix), (tenfold, _) = (
            peak_of(sparse.vstack([system.A] * copies, "csr"), budget) for copies in (1, 10)
        )
        table.append([name, budget, "yes" if has_matrix else "no", once - base, tenfold - base])
    header = ["system", "memory", "normal matrix", "its rows", "ten times the rows"]
    print_table(f"Peak resident MB, above the {base:.0f} of a tiny solve", header, table)


if __name__ == "__main__":
    memory() if sys.argv[1:] == ["memory"] else compare()
