"""`phase` on what a camera pixel records behind a modulator, against an oracle's error.

The oracle starts at the truth, and knows the clean rows and the background.
"""

import numpy as np
from scipy.optimize import least_squares

import streamsolve as ss
from benchmarks.measure import print_table
from benchmarks.phase_problems import distance, normal

COLUMNS, ROWS, TRIALS = 32, 3200, 10
LIGHTS = ((200, 0), (2, 0), (50, 10), (50, 50))
PATTERNS = {
    "random phases": lambda rng: np.exp(2j * np.pi * rng.random((ROWS, COLUMNS))),
    "±1": lambda rng: rng.choice([-1.0, 1.0], (ROWS, COLUMNS)),
    "0 and 1": lambda rng: rng.choice([0.0, 1.0], (ROWS, COLUMNS)),
}


def trial(patterns: str, photons: int, background: int, seed: int) -> float:
    """The error over the oracle's; NaN unless the run converged."""
    rng = np.random.default_rng(seed)
    A, x = PATTERNS[patterns](rng), normal(rng, COLUMNS, True)
    x *= np.sqrt(photons / np.mean(abs(A @ x) ** 2))
    light, clean = abs(A @ x) ** 2 + background, rng.random(ROWS) > 0.05
    y = np.where(clean, rng.poisson(light), rng.uniform(10, 30, ROWS) * light.mean())

    def misfit(z: np.ndarray) -> np.ndarray:
        return ((abs(A @ z.view(complex)) ** 2 + background - y) / np.sqrt(light + 0.25))[clean]

    def error(z: np.ndarray) -> float:
        return min(distance(z, x), distance(z.conj(), x) if np.isrealobj(A) else np.inf)

    oracle = least_squares(misfit, x.view(float), max_nfev=10).x.view(complex)
    result = ss.solve(A, y, method="phase")
    return error(result.x) / error(oracle) if result.status == "converged" else np.nan


def summary(patterns: str, photons: int, background: int) -> str:
    ratios = np.array([trial(patterns, photons, background, seed) for seed in range(TRIALS)])
    solved = ratios[np.isfinite(ratios)]
    return f"{len(solved)}; {solved.max():.2f}" if len(solved) else "0"


if __name__ == "__main__":
    table = [[*light, *(summary(name, *light) for name in PATTERNS)] for light in LIGHTS]
    title = f"{ROWS:,} x {COLUMNS}, 5% outliers: converged of {TRIALS}; worst error / oracle's"
    print_table(title, ["photons a reading", "background", *PATTERNS], table)
