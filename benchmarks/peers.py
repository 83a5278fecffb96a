"""streamsolve beside other robust solvers: time, peak memory and error on the same problems.

python -m benchmarks.peers          all peers, on 200,000 x 50
python -m benchmarks.peers large    the in-memory leaders, on 2,000,000 x 100

Each runs in its own process, with every core. streamsolve reads the file inside its time; a peer
is handed the arrays, and its time leaves out loading them. Imports and compilation are left out.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from benchmarks.measure import peak_memory, print_table

NOISE = 0.01
WARM_UP_ROWS = 20_000
Array = np.ndarray


def standardised(solver: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Iterative peers expect columns of one size, and a user would see to that."""

    def solve(A: Array, b: Array) -> Array:
        units = np.sqrt(np.einsum("ij,ij->j", A, A) / len(A))
        return solver(A, b) if units.max() < 2 * units.min() else solver(A / units, b) / units

    return solve


def least_squares(A: Array, b: Array) -> Array:
    return np.linalg.lstsq(A, b, rcond=None)[0]


def trimmed_least_squares(A: Array, b: Array) -> Array:
    """Refit on the best half until it settles, then once on all rows within 2.5 deviations."""
    x, kept = least_squares(A, b), np.zeros(len(b), bool)
    for _ in range(30):
        sizes, before = np.abs(A @ x - b), kept
        kept = sizes <= np.median(sizes)
        if np.mean(kept != before) < 0.01:
            break
        x = np.linalg.solve(A[kept].T @ A[kept], A[kept].T @ b[kept])
    kept = sizes <= 2.5 * np.median(sizes) / 0.6745
    return np.linalg.solve(A[kept].T @ A[kept], A[kept].T @ b[kept])


@standardised
def huber(A: Array, b: Array) -> Array:
    from sklearn.linear_model import HuberRegressor

    return HuberRegressor(fit_intercept=False, alpha=0, max_iter=500).fit(A, b).coef_


def ransac(A: Array, b: Array) -> Array:
    from sklearn.linear_model import LinearRegression, RANSACRegressor

    # It is told the true noise level.
    options = {"residual_threshold": 3 * NOISE, "max_trials": 1000, "random_state": 0}
    return (
        RANSACRegressor(LinearRegression(fit_intercept=False), **options).fit(A, b).estimator_.coef_
    )


@standardised
def sgd(A: Array, b: Array) -> Array:
    from sklearn.linear_model import SGDRegressor

    # It is told the true noise level, and averages its last passes.
    model = SGDRegressor(
        loss="huber", epsilon=1.35 * NOISE, penalty=None, fit_intercept=False, eta0=0.1
    ).set_params(max_iter=5, tol=None, average=2 * len(b), random_state=0)
    return model.fit(A, b).coef_


def rlm(A: Array, b: Array) -> Array:
    import statsmodels.api as sm

    return sm.RLM(b, A, M=sm.robust.norms.TukeyBiweight()).fit().params


def pyqreg(A: Array, b: Array) -> Array:
    from pyqreg import QuantReg

    # Its coefficients alone, without the covariance that `fit` would add.
    return QuantReg(b, A).fit_preproc_ipm(0.5, np.random.default_rng(0))


@standardised
def kaczmarz(A: Array, b: Array) -> Array:
    from kaczmarz import WindowedQuantile

    # Its time for a step grows with the rows it is given, so it gets as many as it can use.
    options = {"quantile": 0.5, "window_size": 400, "maxiter": 20_000, "tol": None}
    return WindowedQuantile.solve(A[:20_000], b[:20_000], **options)


@standardised
def river(A: Array, b: Array) -> Array:
    from river import linear_model, optim

    steps = optim.SGD(optim.schedulers.InverseScaling(0.05, power=0.6))
    model = linear_model.LinearRegression(steps, optim.losses.Absolute(), intercept_lr=0)
    for row, value in zip(A, b.tolist(), strict=True):
        model.learn_one(dict(enumerate(row.tolist())), value)
    return np.array([model.weights[j] for j in range(A.shape[1])])


def vowpal_wabbit(A: Array, b: Array) -> Array:
    """Its time leaves out writing the text file that it reads."""
    from vowpalwabbit import Workspace

    line = "%.8g |" + "".join(f" {j}:%.8g" for j in range(A.shape[1]))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "rows.vw", np.c_[b, A], line)
        CLOCK.restart()
        options = "--quiet --noconstant --loss_function quantile --min_prediction -1e9"
        model = Workspace(f"{options} --max_prediction 1e9 -d {path}")
        model.run_parser()
        x = np.array([model.get_weight(j) for j in range(A.shape[1])])
        model.finish()
    return x


PEERS = {
    "least squares (NumPy)": least_squares,
    "trimmed least squares (NumPy)": trimmed_least_squares,
    "scikit-learn Huber": huber,
    "scikit-learn RANSAC": ransac,
    "scikit-learn SGD": sgd,
    "statsmodels RLM": rlm,
    "pyqreg2": pyqreg,
    "kaczmarz-algorithms": kaczmarz,
    "River": river,
    "Vowpal Wabbit": vowpal_wabbit,
}


class Clock:
    started = 0.0

    def restart(self) -> None:
        self.started = time.perf_counter()


CLOCK = Clock()


def run_one(name: str, path: str) -> None:
    if name == "streamsolve":
        import streamsolve

        streamsolve.solve(path, max_rows=10 * WARM_UP_ROWS)
        CLOCK.restart()
        x = streamsolve.solve(path).x
    else:
        with h5py.File(path) as file:
            A, b = file["A"][:], file["b"][:]
        PEERS[name](A[: WARM_UP_ROWS // 10], b[: WARM_UP_ROWS // 10])
        CLOCK.restart()
        x = PEERS[name](A, b)
    print(json.dumps([time.perf_counter() - CLOCK.started, x.tolist()]))


def problem(kind: str, rows: int, columns: int) -> tuple[Array, Array, Array, Array]:
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((rows, columns)), rng.standard_normal(columns) / np.sqrt(columns)
    if kind == "hard":
        A[:, 0] = 1
        A[:, 1:] += 2 * rng.standard_normal((rows, 1))
        A, x = A * np.logspace(0, 3, columns), x / np.logspace(0, 3, columns)
    b = A @ x + NOISE * rng.standard_normal(rows)
    bad = rng.random(rows) < (0.4 if kind == "hard" else 0.2)
    b[bad] += rng.uniform(0 if kind == "hard" else -5, 5, bad.sum())
    return A, b, x, bad


def compare(title: str, names: list[str], kind: str, rows: int, columns: int) -> None:
    A, b, truth, bad = problem(kind, rows, columns)
    oracle = np.linalg.norm(A @ (least_squares(A[~bad], b[~bad]) - truth))
    table = []
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "system.h5", "w") as file:
            file["A"], file["b"] = A, b
        for name in ["streamsolve", *names]:
            peak, printed = peak_memory("-m", "benchmarks.peers", "one", name, path)
            seconds, x = json.loads(printed.splitlines()[-1])
            error = float(np.linalg.norm(A @ (np.array(x) - truth)) / oracle)
            table.append(
                [name, seconds, seconds / (table[0][1] if table else seconds), round(peak), error]
            )
    header = ["solver", "seconds", "time / ours", "peak MB", "error / oracle's"]
    print_table(f"{rows:,} x {columns}: {title}", header, table)


if __name__ == "__main__":
    easy = "Gaussian rows, 20% corrupt either way"
    if sys.argv[1:2] == ["one"]:
        run_one(*sys.argv[2:])
    elif sys.argv[1:] == ["large"]:
        compare(easy, ["scikit-learn Huber", "pyqreg2"], "easy", 2_000_000, 100)
    else:
        compare(easy, list(PEERS), "easy", 200_000, 50)
        hard = "correlated columns of sizes 1 to 1,000, 40% corrupt upwards"
        compare(hard, list(PEERS), "hard", 200_000, 50)
