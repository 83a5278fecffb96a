"""Solving sparse normal equations N X = B in memory. N is Hermitian, and may be singular.

| the first that holds                                      | solver            | as for           |
|-----------------------------------------------------------|-------------------|------------------|
| a factor fits, and costs less than iterating would        | dense or sparse   | grids, surveys   |
| with the diagonal, CG recovers a random x in 60 steps     | diagonal CG       | ratings          |
| with multigrid, it does in 30                             | multigrid         | large mosaics    |
| a factor fits, and takes under a minute or so             | dense or sparse   | large panels     |
| otherwise                                                 | diagonal CG       |                  |
"""

from enum import Enum, StrEnum
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from streamsolve._block import Array
from streamsolve.steppers.numerics.cg import CG, Preconditioner, dots, reciprocal
from streamsolve.steppers.numerics.cholesky import DenseFactor, SparseFactor
from streamsolve.steppers.numerics.fill import factor_cost
from streamsolve.steppers.numerics.multigrid import Multigrid

_SHIFTS = (3e-14, 3e-12, 3e-10, 3e-8)
"""Times the diagonal, added to it. The first lifts a zero eigenvalue clear of the usual rounding
errors; the others are for a factor that fails all the same."""
_FACTOR_BYTES = 44
"""For each entry: qdldl's factor (16), its copy (16 and 4), and the inverse's."""
_LAPACK_SPEEDUP = 15
_CHEAP_FLOPS, _MOST_FLOPS = 3e8, 5e10
"""Of a sparse factor: about a third of a second, and a minute."""
_FLOPS_OF_ITERATING = 1000
"""For each entry of N: some 30 steps, on 30 vectors."""
_MULTIGRID_BYTES = 50
"""For each entry of N."""
_COLUMNS_AT_ONCE = 8
_MOST_STEPS = 20_000


class Solver(StrEnum):
    DENSE = "a dense factor"
    SPARSE = "a sparse factor"
    MULTIGRID = "multigrid"
    DIAGONAL = "conjugate gradients"


class Accuracy(Enum):
    """The relative residual for multigrid, whose residual measures the error, and for diagonal CG,
    whose residual hides the weakest directions.
    """

    ROUGH = 2e-2, 1e-3
    STEP = 1e-2, 1e-8
    FINE = 1e-3, 1e-8
    FULL = 1e-9, 1e-9


def choose_solver(N: Any, memory: float) -> Solver:
    """By the table above, with `memory` bytes for a factor or for multigrid's levels."""
    if factor := cheap_factor(N, memory):
        return factor
    if Normal(N, Solver.DIAGONAL).recovers_in(60):
        return Solver.DIAGONAL
    fits = _MULTIGRID_BYTES * N.nnz <= memory
    if fits and Normal(N, Solver.MULTIGRID).recovers_in(30):
        return Solver.MULTIGRID
    return _factor_within(N, memory, _MOST_FLOPS) or Solver.DIAGONAL


def cheap_factor(N: Any, memory: float) -> Solver | None:
    return _factor_within(N, memory, max(_CHEAP_FLOPS, _FLOPS_OF_ITERATING * N.nnz))


def _factor_within(N: Any, memory: float, most_flops: float) -> Solver | None:
    N = _as_real(N)
    n = N.shape[0]
    dense = n**3 / 3 / _LAPACK_SPEEDUP if 16 * n**2 <= memory else np.inf
    _, flops = factor_cost(N, memory / _FACTOR_BYTES, min(most_flops, dense))
    return Solver.SPARSE if flops < np.inf else Solver.DENSE if dense <= most_flops else None


class Normal:
    def __init__(self, N: Any, solver: Solver) -> None:
        self._is_complex, self._N = N.dtype.kind == "c", _as_real(N)
        self._diagonal = self._N.diagonal()
        self._factor: DenseFactor | SparseFactor | None = None
        self._shift, self.has_converged = _SHIFTS[0], True
        self._M: Preconditioner = partial(np.multiply, reciprocal(self._diagonal)[:, None])
        if solver is Solver.MULTIGRID:
            self._M = Multigrid(self._shifted())
        elif solver is not Solver.DIAGONAL:
            self._factorise(DenseFactor if solver is Solver.DENSE else SparseFactor)

    def _shifted(self) -> Any:
        added = np.where(self._diagonal > 1e-300, self._shift * self._diagonal, 1)
        return sparse.csr_array(self._N + sparse.diags_array(added))

    def _factorise(self, kind: type[DenseFactor | SparseFactor]) -> None:
        for self._shift in _SHIFTS:
            try:
                self._factor = kind(self._shifted())
            except np.linalg.LinAlgError:
                continue
            return

    def solve(
        self, B: Array, start: Array | None = None, accuracy: Accuracy = Accuracy.FULL
    ) -> Array:
        """An iterative solver goes from `start` to that accuracy."""
        X = self._solve(self._to_real(B), None if start is None else self._to_real(start), accuracy)
        if self._is_complex:
            return np.asarray(X[: len(B)] + 1j * X[len(B) :])
        return X.view(B.dtype)

    def _to_real(self, B: Array) -> Array:
        if self._is_complex:
            return np.vstack([B.real, B.imag])
        return np.ascontiguousarray(B).view(float) if B.dtype.kind == "c" else B

    def _solve(self, B: Array, start: Array | None, accuracy: Accuracy) -> Array:
        if self._factor is not None:
            return self._factor.solve(B)
        X = np.zeros(B.shape) if start is None else start.copy()
        for first in range(0, B.shape[1], _COLUMNS_AT_ONCE):
            some = np.s_[:, first : first + _COLUMNS_AT_ONCE]
            found = self._iterate(np.ascontiguousarray(B[some]), X[some], accuracy, _MOST_STEPS)
            X[some] += found.X
            self.has_converged &= found.steps < _MOST_STEPS
        return X

    def _iterate(self, B: Array, start: Array, accuracy: Accuracy, most_steps: int) -> CG:
        cg = CG.begin(B - self._N @ start if start.any() else B, self._M)
        goal = accuracy.value[not isinstance(self._M, Multigrid)] ** 2 * np.maximum(
            cg.gamma, dots(start, B)
        )
        # One step at the least, since a change to a few unknowns' rows hardly shows in the norm.
        while not cg.steps or ((cg.gamma > goal).any() and cg.steps < most_steps):
            cg = cg.without(cg.gamma <= (goal if cg.steps else 0))
            cg = cg.after(self._N @ cg.P, self._M)
        return cg

    def recovers_in(self, steps: int) -> bool:
        x = self._random_x()
        return self._iterate(self._N @ x, 0 * x, Accuracy.FULL, steps).steps < steps

    def inverse_diagonal(self) -> Array | None:
        """Exactly, where there is a factor."""
        if self._factor is None:
            return None
        return self._factor.inverse_diagonal()[: len(self._diagonal) // (1 + self._is_complex)]

    def undetermined(self) -> Array:
        """The mask of the unknowns that take part in the null space.

        A random x is solved for from N x. What is missed lies in the null space, or else in the
        weakest directions, and its Rayleigh quotient tells which.
        """
        x, norms, free = self._random_x(), np.sqrt(self._diagonal), self._diagonal <= 1e-300
        for _ in range(3):
            x -= self._solve(self._N @ x, None, Accuracy.FULL)
            if (size := np.linalg.norm(norms * x[:, 0])) < 1e-4:
                break
            x /= size
        else:
            if dots(x, self._N @ x)[0] < 10 * self._shift:
                free |= np.abs(norms * x[:, 0]) > 1e-7
        return np.asarray(free.reshape(1 + self._is_complex, -1).any(axis=0))

    def _random_x(self) -> Array:
        """In units that give every column the same length."""
        drawn = np.random.default_rng(0).standard_normal(len(self._diagonal))
        return np.asarray(drawn * np.sqrt(reciprocal(self._diagonal)))[:, None]


def _as_real(N: Any) -> Any:
    """A complex matrix acts on the real parts stacked above the imaginary ones."""
    if N.dtype.kind != "c":
        return N
    return sparse.block_array([[N.real, -N.imag], [N.imag, N.real]], format="csr")
