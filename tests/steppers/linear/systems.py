"""Linear systems of the kinds that real data bring, each small enough for a quick test."""

import numpy as np

from tests.helpers import System


def plant(rng, A, bad=0.2, kind="uniform", noise=0.0, size=5.0, x=None):
    """Noise and corruptions are relative to the spread of A @ x."""
    rows, columns = A.shape
    units = np.sqrt((A * A).mean(axis=0))
    units[units == 0] = 1
    x = rng.standard_normal(columns) / units if x is None else x
    spread = (A @ x).std()
    b = A @ x + noise * spread * rng.standard_normal(rows)
    mask = bad if isinstance(bad, np.ndarray) else rng.random(rows) < bad
    b[mask] = {
        "uniform": lambda: b[mask] + size * spread * rng.uniform(-1, 1, mask.sum()),
        "shift": lambda: b[mask] + size * spread,
        "phantom": lambda: A[mask] @ (rng.standard_normal(columns) / units),
        "stuck": lambda: 0.0,
        "missing": lambda: rng.choice([np.nan, np.inf, -np.inf], mask.sum()),
    }[kind]()
    return System(A, b, x, mask)


def miss(system, x):
    """How far x's predictions are from the oracle's, as a multiple of what is allowed.

    That is three quarters of a standard error, or 1e-9 of their size where there is no noise.
    """
    A, b = system.A[~system.bad], system.b[~system.bad]
    scaled = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    oracle = scaled @ np.linalg.lstsq(scaled, b, rcond=None)[0]
    allowed = 0.75 * np.std(b - oracle) * np.sqrt(len(x)) + 1e-9 * np.linalg.norm(b)
    return np.linalg.norm(A @ x - oracle) / allowed


def gaussian(rng, rows=30_000, columns=20):
    return rng.standard_normal((rows, columns))


def with_ones(A):
    return np.c_[np.ones(len(A)), A]


def categories(rng, levels=30, rows=30_000, **corruption):
    share = np.arange(1, levels + 1) ** -1.7
    A = np.c_[
        np.eye(levels)[rng.choice(levels, rows, p=share / share.sum())], gaussian(rng, rows, 3)
    ]
    return plant(rng, A, x=5 * rng.standard_normal(levels + 3), **corruption)


def sorted_categories(rng):
    A = np.c_[np.eye(50)[np.sort(rng.integers(50, size=60_000))], gaussian(rng, 60_000, 2)]
    return plant(rng, A, noise=0.01)


def column_in_one_stretch(rng, elsewhere=0.0, noise=0.0):
    A = gaussian(rng, 150_000, 8)
    A[:, 3] *= elsewhere
    A[91_000:91_040, 3] = rng.standard_normal(40)
    return plant(rng, A, noise=noise, x=rng.standard_normal(8))


def ill_conditioned(rng):
    rotation = np.linalg.qr(gaussian(rng, 20))[0]
    return plant(rng, gaussian(rng) * np.logspace(0, 6, 20) @ rotation)


def timestamps(rng):
    A = with_ones(np.c_[1.6e12 + 1000.0 * np.arange(30_000), gaussian(rng, columns=3)])
    return plant(rng, A, noise=1e-3, x=np.array([-1.6e5, 1e-7, 1, 2, 3]))


def saturated(rng):
    A = with_ones(gaussian(rng, columns=3))
    return plant(rng, A, A[:, 1] > 0.4, "shift", noise=0.01)


def with_rows_of_a_replaced(rng, replacement, share, columns=8):
    system = plant(rng, with_ones(gaussian(rng, columns=columns)), share, noise=0.02, size=0)
    system.A[system.bad, 1:] = replacement(gaussian(rng, system.bad.sum(), columns))
    return system


def missing_value_code(rng, code, A):
    """In one column of a third of the rows. A zero coefficient fits all the rows loosely."""
    system = plant(rng, A, 0.33, noise=1e-3, size=0)
    system.A[system.bad, 2] = code
    return system


def exact_level(rng):
    b, bad = np.full(30_000, 5.0), rng.random(30_000) < 0.35
    b[bad] += rng.uniform(-20, 20, bad.sum())
    return System(np.ones((30_000, 1)), b, np.array([5.0]), bad)


def idle_machine(rng):
    A, idle = with_ones(gaussian(rng, columns=5)), rng.random(30_000) < 0.7
    A[idle, 1:] = 0
    system = plant(rng, A, 0.1, noise=0.01)
    system.b[idle & ~system.bad] = system.x[0]
    return system


def rows_of_all_sizes(rng):
    system = plant(rng, gaussian(rng) * 10 ** rng.uniform(-3, 3, (30_000, 1)), size=0)
    system.b[system.bad] *= rng.uniform(2, 5, system.bad.sum())
    return system


def overflowing(rng):
    system = plant(rng, gaussian(rng), noise=0.01)
    system.b[system.bad] = 1e300 * rng.uniform(-1, 1, system.bad.sum())
    return system


SOLVABLE = {
    "exact": lambda r: plant(r, gaussian(r)),
    "noisy": lambda r: plant(r, gaussian(r), noise=0.01),
    "loud-and-clean": lambda r: plant(r, gaussian(r), 0.0, noise=0.3),
    "70-percent": lambda r: plant(r, gaussian(r), 0.7, noise=0.01),
    "85-percent": lambda r: plant(r, gaussian(r), 0.85),
    "half-of-few-rows": lambda r: plant(r, gaussian(r, 500, 50), np.arange(500) < 250, noise=0.01),
    "phantom-45": lambda r: plant(r, gaussian(r), 0.45, "phantom", 0.01),
    "shift-45": lambda r: plant(r, with_ones(gaussian(r)), 0.45, "shift", 0.01),
    "stuck-45": lambda r: plant(r, gaussian(r), 0.45, "stuck", 0.05),
    "stuck-in-loud-noise": lambda r: plant(r, gaussian(r), 0.35, "stuck", 0.3),
    "missing": lambda r: plant(r, gaussian(r), 0.3, "missing"),
    "bad-first-45": lambda r: plant(r, gaussian(r), np.arange(30_000) < 13_500, "phantom", 0.01),
    "coherent": lambda r: plant(r, r.random((30_000, 20))),
    "four-rows-an-unknown": lambda r: plant(r, gaussian(r, 200, 50), 0.15),
    "twelve-rows": lambda r: plant(r, gaussian(r, 12, 3), np.arange(12) < 2),
    "one-column": lambda r: plant(r, gaussian(r, columns=1), noise=0.01),
    "polynomial": lambda r: plant(r, np.vander(np.linspace(0, 10, 30_000), 8), noise=0.01),
    "heavy-tails": lambda r: plant(r, with_ones(np.exp(2 * gaussian(r, columns=6))), noise=0.01),
    "categories-exact": categories,
    "categories-stuck": lambda r: categories(r, bad=0.25, kind="stuck", noise=0.01),
    "categories-shifted": lambda r: categories(r, bad=0.3, kind="shift", noise=0.01),
    "sorted-categories": sorted_categories,
    "one-stretch": column_in_one_stretch,
    "one-stretch-noisy": lambda r: column_in_one_stretch(r, noise=0.01),
    "one-loud-stretch": lambda r: column_in_one_stretch(r, elsewhere=1e-6, noise=0.01),
    "ill-conditioned": ill_conditioned,
    "timestamps": timestamps,
    "saturated": saturated,
    "garbage-in-a": lambda r: with_rows_of_a_replaced(r, lambda G: 100 * G, 0.1),
    "much-garbage-in-a": lambda r: with_rows_of_a_replaced(r, lambda G: 100 * G, 0.45, 20),
    "huge-garbage-in-a": lambda r: with_rows_of_a_replaced(r, lambda G: 1e12 * G, 0.2),
    "cluster-in-a": lambda r: with_rows_of_a_replaced(r, lambda G: 10 + 0.1 * G, 0.25),
    "sentinel-in-a": lambda r: with_rows_of_a_replaced(
        r, lambda G: np.where(G.max(1, keepdims=True) == G, -999, G), 0.15
    ),
    "code-9999": lambda r: missing_value_code(r, -9999, 0.01 * gaussian(r)),
    "code-1e20": lambda r: missing_value_code(r, 1e20, gaussian(r)),
    "code-among-zeros": lambda r: missing_value_code(
        r, 1e20, with_ones(r.exponential(size=(9000, 4)) * (r.random((9000, 4)) < 0.4))
    ),
    "code-in-heavy-tails": lambda r: missing_value_code(r, -1e9, r.standard_t(2, (40_000, 3))),
    "code-in-random-walks": lambda r: missing_value_code(r, 1e9, gaussian(r, 2000).cumsum(axis=0)),
    "shift-with-no-intercept": lambda r: plant(
        r, r.random((5000, 8)), 0.35, "shift", 1e-4, size=2, x=np.ones(8)
    ),
    "exact-level": exact_level,
    "idle-machine": idle_machine,
    "rows-of-all-sizes": rows_of_all_sizes,
    "overflowing": overflowing,
}

UNSOLVABLE = {
    "two-halves": lambda r: plant(r, gaussian(r), 0.5, "phantom"),
    "two-sorted-halves": lambda r: plant(
        r, gaussian(r), np.arange(30_000) < 15_000, "phantom", 0.01
    ),
    "two-levels": lambda r: plant(r, with_ones(gaussian(r)), 0.5, "shift", 0.01),
    "two-halves-of-few-rows": lambda r: plant(r, gaussian(r, 200, 3), 0.5, "phantom", 0.01),
    "mostly-stuck": lambda r: plant(r, gaussian(r), 0.6, "stuck", 0.01),
    "two-rows-an-unknown": lambda r: plant(r, gaussian(r, 200, 100), 0.35),
    "nothing-usable": lambda r: plant(r, gaussian(r), 1.0, "missing"),
}


def blurred(noise, width=4.0, rows=1200, columns=120):
    """A smooth profile seen through a Gaussian blur, with a twentieth of the pixels hot."""
    rng, places = np.random.default_rng(0), np.arange(columns)
    A = np.exp(-(((np.linspace(0, columns - 1, rows)[:, None] - places) / width) ** 2))
    x = np.sin(places / 9) + np.exp(-(((places - 70) / 6) ** 2))
    return plant(rng, np.where(A > 1e-9, A, 0), 0.05, "shift", noise, x=x)
