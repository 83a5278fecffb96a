import numpy as np

from tests.cases.case import Case
from tests.helpers import planted
from tests.steppers.linear.networks import mosaic, with_blunders
from tests.steppers.linear.systems import blurred


def rare_column():
    """Makes `auto` sample, refine, fit again and refine again, for two right-hand sides."""
    A = planted(6000, 6).A
    A[:, 0] *= np.arange(6000) // 20 == 200
    return A, np.stack([planted(A=A, noise=0.01, seed=seed).b for seed in (1, 2)], axis=1)


def wide():
    system = planted(800, 80)
    return system.A, system.b


def network():
    system = with_blunders(mosaic(14))
    return system.A.toarray(), system.b


def broad():
    system = planted(2400, 204, bad=0.1, noise=1e-3)
    return system.A, system.b


def ill_posed():
    system = blurred(0.01, rows=700, columns=70)
    return system.A, system.b


DENSE, BOTH = ("arrays", "hdf5"), ("generator", "sparse", "hdf5")
CASES = {
    "auto-broad": Case("auto", system=broad, memory="8MB", max_rows=80_000, sources=DENSE),
    "auto-ridge": Case(
        "auto", system=ill_posed, memory="600kB", max_rows=200_000, sources=("sparse", "memmap")
    ),
    "auto-network": Case(
        "auto", system=network, memory="1MB", max_rows=9000, sources=("sparse", "hdf5-csr")
    ),
    "auto-rare-column": Case("auto", system=rare_column, max_rows=40_000, sources=BOTH),
    "auto-wide": Case("auto", system=wide, memory="600kB", max_rows=12_000, sources=BOTH),
    "quantile-rk-sampled": Case("quantile-rk", {"sample": 20}, sources=BOTH),
    "quantile-sgd-sampled": Case("quantile-sgd", {"sample": 20}, sources=BOTH),
}
