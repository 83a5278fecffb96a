"""The units that the papers assume: entries of unit variance, and a signal of unit length.

Every leg works on `z = x · columns / size`, with each row scaled to length √n. That frees the
papers' constants from the user's units, and bounds the harm that a garbled row of A can do.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import exact_kernel
from streamsolve.steppers.phase.scaled_rows import combine, project
from streamsolve.steppers.rows import kernel_rows

LONG_ROW = 4.0
"""Times the median length."""


@dataclass(frozen=True)
class Measured:
    """Some rows at one z, in working units. A row that cannot be used has NaN as its amplitude."""

    u: Array
    amplitude: Array
    gain: Array
    """What each row was multiplied by; 0 for one that is all zero or not finite."""
    blank: Array
    """The rows that are all zero, as a dark frame's is."""

    def take(self, rows: Array) -> "Measured":
        return Measured(*(values[rows] for values in vars(self).values()))

    @property
    def usable(self) -> Array:
        return ~np.isnan(self.amplitude)

    @property
    def predicted(self) -> Array:
        """The intensities of the rows as they are stored, without their gains."""
        return np.asarray((np.abs(self.u) / self.gain) ** 2)

    @property
    def trust(self) -> Array:
        """Below 1 for rows far longer than most. Garbled in one column, a few would own it."""
        return np.asarray(np.minimum(1, (LONG_ROW * self.gain) ** 2))


@dataclass(frozen=True)
class Units:
    columns: Array
    """The size of a typical entry in each column."""
    size: float = 1.0
    """The root-mean-square amplitude."""
    squared: bool = True
    """Whether b holds intensities, and not amplitudes."""
    background: float = 0.0
    """The constant in every intensity, in the user's units."""

    def to_x(self, z: Array) -> Array:
        return np.asarray(z * self.size / self.columns)

    def to_z(self, x: Array) -> Array:
        return np.asarray(x * self.columns / self.size)

    @property
    def b_unit(self) -> float:
        return self.size**2 if self.squared else self.size

    def amplitudes(self, block: Block, rows: Array) -> Array:
        """NaN where b is negative or not finite. The rows' gains are not applied."""
        return _amplitudes(block.b[rows, 0], self.squared, self.background, self.size)

    def readings(self, block: Block, rows: Array) -> Array:
        """The intensities, less the background. Noise may make them negative."""
        b = block.b[rows, 0]
        return np.asarray(((b if self.squared else b * np.abs(b)) - self.background) / self.size**2)

    def measure(self, block: Block, rows: Array, z: Array) -> Measured:
        u, norm2 = project(kernel_rows(block.A), rows, z / self.columns, self.columns**-2)
        amplitude = self.amplitudes(block, rows)
        return Measured(u, amplitude, _normalise(u, amplitude, norm2, len(z)), norm2 == 0)

    def combined(self, block: Block, rows: Array, factors: Array) -> Array:
        """`Σ factor · ā` over the rows, with the columns in working units."""
        total = np.zeros(len(self.columns), np.result_type(block.A.dtype, factors))
        combine(kernel_rows(block.A), rows, factors.astype(total.dtype, copy=False), total)
        return np.asarray(total / self.columns)

    def dense(self, block: Block, rows: Array, gain: Array, columns: Array | None = None) -> Array:
        """A copy of the rows in working units."""
        A = block.A[rows]
        if columns is not None and len(columns) < A.shape[1]:
            A, scales = A[:, columns], self.columns[columns]
        else:
            scales = self.columns
        copy = np.ascontiguousarray(A if isinstance(A, np.ndarray) else A.toarray())
        copy *= 1 / scales
        copy *= gain[:, None]
        return copy


@exact_kernel
def _amplitudes(b: Array, squared: bool, background: float, size: float) -> Array:
    """In place."""
    for i, value in enumerate(b):
        if not 0 <= value < np.inf:
            b[i] = np.nan
        elif background:
            b[i] = np.sqrt(
                max(((value if squared else value * value) - background) / (size * size), 0)
            )
        else:
            b[i] = (np.sqrt(value) if squared else value) / size
    return b


@exact_kernel
def _normalise(u: Array, amplitude: Array, norm2: Array, n: int) -> Array:
    """Scale `u` and `amplitude` in place to rows of length √n, and give the gains."""
    gain = np.zeros(len(u))
    for i in range(len(u)):
        if 0 < norm2[i] < np.inf:
            gain[i] = np.sqrt(n / norm2[i])
            u[i], amplitude[i] = u[i] * gain[i], amplitude[i] * gain[i]
        else:
            u[i], amplitude[i] = 0, np.nan
    return gain


def squared_sizes(A: Matrix) -> Matrix:
    """`|A|²` entry by entry, dense or sparse."""
    return (abs(A) if A.dtype.kind == "c" else A) ** 2


def phase_of(u: Array) -> Array:
    """`u / |u|`, and 1 at zero."""
    return np.where(u != 0, u / np.abs(u), 1)
