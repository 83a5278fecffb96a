import numpy as np

from tests.cases.case import Case
from tests.helpers import planted


def rare_column():
    """Makes `auto` sample, refine, fit again and refine again, for two right-hand sides."""
    A = planted(6000, 6).A
    A[:, 0] *= np.arange(6000) // 20 == 200
    return A, np.stack([planted(A=A, noise=0.01, seed=seed).b for seed in (1, 2)], axis=1)


def wide():
    system = planted(800, 80)
    return system.A, system.b


CASES = {
    "auto-rare-column": Case("auto", system=rare_column, max_rows=40_000),
    "auto-wide": Case("auto", system=wide, memory="600kB", max_rows=12_000),
    "quantile-rk-sampled": Case("quantile-rk", {"sample": 20}),
    "quantile-sgd-sampled": Case("quantile-sgd", {"sample": 20}),
}
