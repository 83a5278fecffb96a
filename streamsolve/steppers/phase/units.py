"""The units that the papers assume: entries of unit variance, and a signal of unit length.

Every stage works on `z = x · columns / size`, with each row scaled to length √n. That frees the
papers' constants from the user's units, and bounds the harm that a garbled row of A can do.
"""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve.steppers.jit import exact_kernel, kernel
from streamsolve.steppers.phase.scaled_rows import combine, project
from streamsolve.steppers.robust.leverage import mallows_weight
from streamsolve.steppers.robust.usable import is_usable
from streamsolve.steppers.rows import kernel_rows

LONG_ROW = 4.0
"""Times the median length. Even of one Gaussian column, under 1% of the rows are longer."""


@dataclass(frozen=True)
class Measured:
    """Some rows at one z, in working units. A row that cannot be used has NaN as its amplitude."""

    u: Array
    amplitude: Array
    gain: Array
    """What each row was multiplied by; 0 for one that is all zero or not finite."""
    weight: Array
    """Each row's `leverage_weight`."""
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
        return Measured(u, amplitude, *_normalise(u, amplitude, norm2, len(z)), norm2 == 0)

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
def _normalise(u: Array, amplitude: Array, norm2: Array, n: int) -> tuple[Array, Array]:
    """Scale `u` and `amplitude` in place to rows of length √n. Give the gains and the weights."""
    gain, weight = np.zeros(len(u)), np.zeros(len(u))
    for i in range(len(u)):
        if is_usable(norm2[i], 0.0, 1.0):
            gain[i], weight[i] = np.sqrt(n / norm2[i]), leverage_weight(norm2[i], n)
            u[i], amplitude[i] = u[i] * gain[i], amplitude[i] * gain[i]
        else:
            u[i], amplitude[i] = 0, np.nan
    return gain, weight


@kernel
def leverage_weight(norm2: float, n: int) -> float:
    """Garbled in one column, a few long rows would own it.

    This is the root of the Mallows weight: scaling the row to a usual length supplies the rest.
    """
    reach = LONG_ROW * LONG_ROW * n
    return 1.0 if norm2 <= reach else np.sqrt(mallows_weight(norm2, reach))


def squared_sizes(A: Matrix) -> Matrix:
    """`|A|²` entry by entry, dense or sparse."""
    return (abs(A) if A.dtype.kind == "c" else A) ** 2


def phase_of(u: Array) -> Array:
    """`u / |u|`, and 1 at zero."""
    return np.where(u != 0, u / np.abs(u), 1)
