"""Faults in the pattern of the rows that let a second, distant x fit just as well."""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from streamsolve._block import Array, Matrix
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.camera import SIGNIFICANT

_CORNER_COLUMNS = 10
_CORNER_ROWS = 48
"""Plain Fourier rows of k columns span 2k − 1 dimensions of the k² in `x xᴴ`. These show more."""
_CLUSTERED = 1.5
"""Times the rejections that a column should have. Among many rows, less is also significant."""


@dataclass
class Structure:
    votes: Array
    """For each column, how many usable rows touch it."""
    fitting_votes: Array
    groups: Array
    """Columns with the same number are linked by rows that fit."""
    corner: Array
    """The first few columns of some rows that fit."""

    @classmethod
    def empty(cls, columns: int, dtype: np.dtype) -> "Structure":
        corner = np.zeros((0, min(columns, _CORNER_COLUMNS)), dtype)
        return cls(np.zeros(columns), np.zeros(columns), np.arange(columns), corner)

    def add(self, A: Matrix, fitting: Array, lit: Array) -> None:
        """`lit` marks the columns where x is not zero: the others link nothing."""
        touched = A != 0
        everywhere = isinstance(touched, np.ndarray) and touched.all()
        self.votes += len(fitting) if everywhere else touched.sum(axis=0)
        touched = touched[fitting]
        self.fitting_votes += fitting.sum() if everywhere else touched.sum(axis=0)
        if lit.any() and np.ptp(self.groups[lit]):
            self._link(touched, np.flatnonzero(lit))
        if len(self.corner) < _CORNER_ROWS and A.dtype.kind == "c":
            corner = A[:, : self.corner.shape[1]][fitting][:_CORNER_ROWS]
            corner = corner if isinstance(corner, np.ndarray) else corner.toarray()
            self.corner = np.vstack([self.corner, corner[corner.any(axis=1)]])[:_CORNER_ROWS]

    def _link(self, touched: Matrix, lit: Array) -> None:
        if isinstance(touched, np.ndarray) and touched[:8, lit].all(axis=1).any():
            self.groups[lit] = 0
            return
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        rows, columns = touched[:, lit].nonzero()
        nodes = len(self.groups) + touched.shape[0]
        edges = self.groups[lit][columns], len(self.groups) + rows
        graph = coo_array((np.ones(len(rows), bool), edges), shape=(nodes, nodes))
        self.groups = connected_components(graph, directed=False)[1][self.groups]

    def clustering(self, problem: Problem, share: float, exact: bool) -> str | None:
        """Real outliers do not know which unknowns a row touches, but a wrong fit's do.

        `share` of all the usable rows fit. Rows that fit exactly vouch for x even among outliers.
        """
        rejected, expected = self.votes - self.fitting_votes, (1 - share) * self.votes
        # The binomial's likelihood ratio, against the worst that chance does among the columns.
        surprise = rel_entr(rejected, expected) + rel_entr(self.fitting_votes, share * self.votes)
        unlikely = surprise > SIGNIFICANT**2 / 2 + np.log(len(self.votes))
        clustered = unlikely & (rejected > _CLUSTERED * expected) & (not exact)
        clustered |= self.fitting_votes < 0.5 * share * self.votes
        if not clustered.any():
            return None
        names = problem.name_columns(np.flatnonzero(clustered))
        return f"The rows that x rejects cluster on column {names}, so x is likely wrong there."

    def fault(self, problem: Problem, columns: Array, lit: Array, is_complex: bool) -> str | None:
        """x may use `columns`."""
        met = self.votes > 0
        # One modulus leaves a real unknown two values, and two moduli leave a complex one two.
        thin = met & (self.fitting_votes <= (2 if is_complex else 1))
        thin &= np.isin(np.arange(len(thin)), columns)
        if thin.any():
            names = problem.name_columns(np.flatnonzero(thin))
            return f"Too few rows touch column {names} to give it a single value."
        parts = len(np.unique(self.groups[lit & met]))
        if parts > 1:
            return (
                f"The columns fall into {parts:,} groups that no row links, so each group has a "
                "sign or phase of its own."
            )
        return None

    def symmetry(self, precision: float) -> str | None:
        """Intensities are linear in `x xᴴ`; these rows see too little of that matrix."""
        rows, k = self.corner.shape
        if k < 2 or rows < 4 * k or not self.corner.all():
            return None
        unit = self.corner / np.linalg.norm(self.corner, axis=1, keepdims=True)
        lifted = np.einsum("ij,ik->ijk", unit.conj(), unit).reshape(rows, -1)
        values = np.linalg.svd(lifted.view(float), compute_uv=False)
        if (values > 1e3 * precision * values[0]).sum() <= (3 * k if k > 5 else 2 * k - 1):
            return (
                "The rows are like those of a plain Fourier transform, whose intensities many "
                "signals share. Measure through three or more random masks."
            )
        return None
