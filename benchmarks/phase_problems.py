"""The phase-retrieval papers' test problems."""

import numpy as np

Problem = tuple[np.ndarray, np.ndarray, np.ndarray]


def normal(rng: np.random.Generator, shape: object, is_complex: bool = False) -> np.ndarray:
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape)) / np.sqrt(2) if is_complex else values


def distance(z: np.ndarray, x: np.ndarray) -> float:
    """Relative, up to a global sign or phase."""
    turn = np.exp(1j * np.angle(np.vdot(z, x)))
    return float(np.linalg.norm(z * turn - x) / np.linalg.norm(x))


def with_outliers(
    rng: np.random.Generator, columns: int, rows: int, share: float, is_complex: bool = False
) -> Problem:
    """The median paper's, with η_max = 10 ‖x‖²."""
    A, x = normal(rng, (rows, columns), is_complex), normal(rng, columns, is_complex)
    outliers = (rng.random(rows) < share) * rng.uniform(-5, 5, rows) * np.linalg.norm(x) ** 2
    return A, np.abs(A @ x) ** 2 + outliers, x


def sparse_signal(
    rng: np.random.Generator, columns: int, rows: int, nonzeros: int, is_complex: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    A = normal(rng, (rows, columns), is_complex)
    x = np.zeros(columns, A.dtype)
    x[rng.choice(columns, nonzeros, replace=False)] = normal(rng, nonzeros, is_complex)
    return A, x
