"""The online solver's speed beside River's, and its accuracy beside the oracle's.

Usage: python -m benchmarks.online
"""

import numpy as np
from river.linear_model import LinearRegression

import streamsolve as ss
from benchmarks.measure import best_times, print_table
from tests.helpers import System, planted

COLUMNS = 20


def block_speeds() -> None:
    cases = [(COLUMNS, "auto", half_life) for half_life in (None, 5000, 200)]
    cases += [(COLUMNS, "quantile-rk", None), (COLUMNS, "quantile-sgd", None)]
    cases += [(5, "auto", None), (100, "auto", None)]
    table = []
    for n, method, half_life in cases:
        system = planted(20_000_000 // max(n, COLUMNS), n, noise=0.1)

        def run(system: System = system, settings: tuple = (n, method, half_life)) -> None:
            online = ss.Online(*settings)
            for at in range(0, len(system.b), 10_000):
                online.update(system.A[at : at + 10_000], system.b[at : at + 10_000])

        [seconds] = best_times(run, repeats=3)
        table.append([method, n, half_life, len(system.b) / seconds / 1e6])
    header = ["method", "n", "half_life", "million rows/s"]
    print_table("Blocks of 10,000 rows, 20% corrupt, from a new solver", header, table)


def single_row_speeds() -> None:
    system = planted(100_000, COLUMNS, noise=0.1)
    values = system.b.tolist()
    # Each library gets its rows ready-made, in the form that it asks for.
    arrays, dicts = list(system.A), [dict(enumerate(row)) for row in system.A.tolist()]

    def feed(learn, rows) -> None:
        for row, value in zip(rows, values, strict=True):
            learn(row, value)

    times = best_times(
        lambda: feed(ss.Online(COLUMNS).update, arrays),
        lambda: feed(LinearRegression().learn_one, dicts),
    )
    names = ["Online.update", "River's LinearRegression.learn_one"]
    table = [[name, 1e6 * time / len(values)] for name, time in zip(names, times, strict=True)]
    print_table(f"Single rows, n = {COLUMNS}", ["call", "µs a row"], table)


def accuracy() -> None:
    table = []
    for noise, bad in ((0.01, 0.2), (0.1, 0.2), (1.0, 0.2), (0.01, 0.0), (0.01, 0.45)):
        errors = []
        for seed in range(20):
            system, online = (
                planted(50_000, COLUMNS, noise=noise, bad=bad, seed=seed),
                ss.Online(20),
            )
            online.update(system.A, system.b)
            errors.append([system.error(online.x), system.error(system.oracle())])
        ours, oracle = np.array(errors).T
        overall = float(np.linalg.norm(ours) / np.linalg.norm(oracle))
        table.append([noise, f"{bad:.0%}", overall, float(np.max(ours / oracle))])
    print_table(
        f"Error over the oracle's: 20 streams of 50,000 x {COLUMNS}, corruptions from U(-5, 5)",
        ["noise", "corrupt", "root mean square", "worst stream"],
        table,
    )


if __name__ == "__main__":
    block_speeds()
    single_row_speeds()
    accuracy()
