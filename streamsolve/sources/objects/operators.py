"""A matrix that can only be applied: SciPy's `LinearOperator` protocol, which PyLops follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.contract import Span, Stored
from streamsolve.sources.source import Provenance, StoredSource

_ADJOINT_ROUNDINGS = 1000
"""How many rounding units the two sides of the dot test may differ by."""


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


@dataclass(frozen=True)
class OperatorRows:
    """Some rows of an operator, as a block's `A`. Each product applies the whole operator."""

    operator: Any
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), int(self.operator.shape[1])

    def __getitem__(self, rows: Array) -> "OperatorRows":
        return replace(self, rows=self.rows[rows])

    def __matmul__(self, x: Array) -> Array:
        return self._apply("matvec", x, self.operator.shape[0])[self.rows]

    def rmatvec(self, y: Array) -> Array:
        whole = np.zeros(self.operator.shape[0], y.dtype)
        whole[self.rows] = y
        return self._apply("rmatvec", whole, self.shape[1])

    def identity(self) -> list[Array]:
        """The leading bits of one product, since an operator's last ones may vary by machine."""
        x = np.random.default_rng(0).standard_normal(self.shape[1])
        return [np.array(f"{np.linalg.norm(self @ x):.4e}".encode())]

    def _apply(self, name: str, vector: Array, size: int) -> Array:
        if vector.dtype.kind == "c" and _dtype_of(self.operator).kind != "c":
            # A real operator need not know what to do with complex numbers.
            return self._apply(name, vector.real, size) + 1j * self._apply(name, vector.imag, size)
        with explained(
            f"The operator's {name} failed", "It needs matvec and its adjoint, rmatvec."
        ):
            # A copy, since some operators work in place.
            product = np.asarray(getattr(self.operator, name)(vector.copy())).reshape(size)
        return product.astype(working_dtype("c" in (product.dtype.kind, vector.dtype.kind)))


class _Unwritten(Stored):
    """Stands for the matrix in the plan: one chunk of rows that take no room."""

    def __init__(self, operator: Any) -> None:
        super().__init__("the operator", operator.shape, _dtype_of(operator))
        self.operator, self.chunk_rows = operator, max(self.rows, 1)

    @property
    def row_bytes(self) -> int:
        return 0

    def read(self, start: int, stop: int) -> Matrix:
        return OperatorRows(self.operator, np.arange(start, stop))

    def check(self) -> list[str]:
        """The dot test: ⟨y, Ax⟩ = ⟨Aᴴy, x⟩. Half of y is Ax, so that neither side is near zero."""
        rows, rng = self.read(0, self.rows), np.random.default_rng(0)
        x = rng.standard_normal(self.columns * (1 + self.is_complex))
        x = x.view(working_dtype(self.is_complex))
        forward = rows @ x
        if not np.isfinite(forward).all():
            raise StreamsolveError("The operator gives NaN or infinity. Check its entries.")
        y = forward + rng.standard_normal(self.rows) * np.sqrt(np.mean(np.abs(forward) ** 2))
        left, right = np.vdot(y, forward), np.vdot(rows.rmatvec(y), x)
        # Many operators work in single precision inside, whatever type they declare.
        if not abs(left - right) <= _ADJOINT_ROUNDINGS * np.finfo(np.float32).eps * abs(left):
            if not np.allclose(
                rows @ (1j * x), 1j * forward, atol=1e-3 * np.abs(forward).max()
            ) or (forward.dtype.kind == "c" and not self.is_complex):
                raise StreamsolveError(
                    "The operator is linear over the reals only, as a real FFT is, and x would be "
                    "complex. Stack the real and imaginary parts of its rows and of b, or use its "
                    "complex form."
                )
            raise StreamsolveError(
                f"The operator fails the dot test: <y, Ax> is {left:.6g} but <A*y, x> is "
                f"{right:.6g}. Its rmatvec must be the exact adjoint of its matvec."
            )
        return []


def flattened(operator: Any, b: Any) -> Any:
    """PyLops shapes its products as `dimsd`. A further axis counts right-hand sides."""
    axes, shape = tuple(getattr(operator, "dimsd", ())), tuple(getattr(b, "shape", ()))
    if len(axes) > 1 and shape[: len(axes)] == axes and len(shape) <= len(axes) + 1:
        return np.asanyarray(b).reshape(-1, *shape[len(axes) :])
    return b


class OperatorSource(StoredSource):
    def __init__(self, operator: Any, b: Stored) -> None:
        if len(operator.shape) != 2:
            raise StreamsolveError(f"An operator's shape is (rows, columns), not {operator.shape}.")
        super().__init__(_Unwritten(operator), b, Provenance("the operator"))
        self._operator, self.shape = operator, replace(self.shape, implicit=True)

    def _read_rows(self, spans: Sequence[Span], count: int, buffer: Array | None) -> Matrix:
        return OperatorRows(self._operator, np.concatenate([np.arange(*span) for span in spans]))


def _dtype_of(operator: Any) -> np.dtype[Any]:
    return np.dtype(getattr(operator, "dtype", None) or float)
