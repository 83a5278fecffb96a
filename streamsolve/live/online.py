"""`Online`: a solver that is fed rows for ever, and can be asked for x at any moment."""

import math
import numbers
import os
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamsolve._block import Array, Matrix, Shape
from streamsolve._errors import StreamsolveError, explained
from streamsolve._state import Tree
from streamsolve.engine.blas import single_threaded_blas
from streamsolve.engine.settings import as_method, check_needs, whole_number
from streamsolve.saving.online import ONLINE_SOLVER
from streamsolve.sources.objects.iterables import as_batch
from streamsolve.sources.source import MAX_COLUMNS
from streamsolve.steppers.base import Method, Problem
from streamsolve.steppers.online import auto
from streamsolve.steppers.online.base import Diagnosis, Tracker
from streamsolve.steppers.online.regrouped import Regrouped
from streamsolve.steppers.table import DEFAULT_METHOD, method_named

_STEPPER_BYTES = 128_000_000
_CONVERTED_ENTRIES = 2**20
_PLAIN: Any = ("C_CONTIGUOUS", "WRITEABLE", "ALIGNED", "ENSUREARRAY")
_FLOAT = {float}


class Online:
    """Keeps x up to date as rows arrive, in constant memory. Not for several threads at once.

    The same rows give the same bits, however they are batched and across `save` and `load`.

    Args:
        n: The number of columns.
        method: A method's name, or its settings, such as `QuantileRK(quantile=0.5)`.
        half_life: For `auto`: after this many rows, a row counts half. None never forgets.
        seed: Fixes everything that is random.
    """

    def __init__(
        self,
        n: int,
        method: str | Method = DEFAULT_METHOD,
        half_life: float | None = None,
        seed: int = 0,
    ) -> None:
        self._n = whole_number(n, "n", least=1)
        self._method = as_method(method)
        self._half_life = _checked_half_life(half_life)
        self._seed = whole_number(seed, "seed", least=0)
        self._is_auto = self._method.name == "auto"
        most = auto.MAX_COLUMNS if self._is_auto else MAX_COLUMNS
        if self._n > most:
            way_out = " Use quantile-rk, which needs no n x n matrix." if self._is_auto else ""
            raise StreamsolveError(
                f"Online {self._method.name} takes at most {most:,} columns, not {n:,}.{way_out}"
            )
        self._rows = 0
        self._begin(complex_a=False, complex_b=False)

    def _begin(self, complex_a: bool, complex_b: bool) -> None:
        if self._is_auto:
            complex_a = complex_b = complex_a or complex_b
        shape = Shape(None, self._n, 1, complex_a, complex_b)
        check_needs(self._method, shape, "a stream")
        problem = Problem(shape, _STEPPER_BYTES, self._seed, tol=0.0)
        self._tracker: Tracker = (
            auto.AutoTracker(problem, self._half_life, single_threaded_blas)
            if self._is_auto
            else Regrouped(self._method, problem)
        )
        self._shape = shape
        self._takes_plain_rows = self._is_auto and not complex_a
        self._row, self._value = np.empty((1, self._n)), np.empty(1)

    def update(self, A: Any, b: Any) -> Array:
        """Take one row, or a block of rows. Returns a flag for each: True if it was judged corrupt.

        A row with NaN or infinity is corrupt. Input of the wrong form changes nothing.
        """
        # One plain row is the commonest call, and checking it must not cost more than solving it.
        if self._takes_plain_rows and isinstance(b, float) and _is_plain_row(A, self._n):
            self._row[0], self._value[0] = A, b
            self._rows += 1
            return self._tracker.take(self._row, self._value)
        rows, values = self._checked(A, b)
        size = max(1, _CONVERTED_ENTRIES // self._n)
        flags = np.empty(len(values), np.bool_)
        for at in range(0, len(values), size):
            flags[at : at + size] = self._take(rows[at : at + size], values[at : at + size])
        return flags

    def _checked(self, A: Any, b: Any) -> tuple[Matrix, Array]:
        try:
            if self._n == 1 and np.ndim(A) == 1 and np.shape(A) == np.shape(b):
                A = np.reshape(A, (-1, 1))
            rows, values = as_batch((A, b), None)
            if len(values) and rows.shape[1] != self._n:
                raise ValueError(f"they have {rows.shape[1]:,} columns, not {self._n:,}")
            if values.shape[1] != 1:
                raise ValueError(f"b has {values.shape[1]:,} values for each row, not one")
        except (TypeError, ValueError) as error:
            raise StreamsolveError(f"The rows are unusable: {error}.") from None
        complex_a, complex_b = rows.dtype.kind == "c", values.dtype.kind == "c"
        if len(values) and (complex_a > self._shape.complex_a or complex_b > self._shape.complex_b):
            if self._rows:
                raise StreamsolveError(
                    "These rows are complex, but the first were real. Make those complex too."
                )
            self._begin(complex_a, complex_b)
        return rows, values[:, 0]

    def _take(self, A: Matrix, b: Array) -> Array:
        # Read-only and strided arrays are copied, so that a kernel is compiled for one kind only.
        A = np.require(A if isinstance(A, np.ndarray) else A.toarray(), self._shape.a_dtype, _PLAIN)
        b = np.require(b, self._shape.b_dtype, _PLAIN)
        self._rows += len(b)
        if self._is_auto:
            return self._tracker.take(A, b)
        with single_threaded_blas():
            return self._tracker.take(A, b)

    @property
    def x(self) -> Array:
        """The current estimate, (n,). It is NaN while `status` is `"waiting"`."""
        return self._tracker.x.copy()

    @property
    def rows(self) -> int:
        """How many rows were given, corrupt ones included."""
        return self._rows

    @property
    def status(self) -> str:
        """`"waiting"` for rows, `"tracking"`, `"holding"` x through a fault, or `"unreliable"`."""
        return self._diagnose().condition.value

    @property
    def message(self) -> str:
        """The status in a sentence."""
        return self._diagnose().message

    @property
    def warnings(self) -> list[str]:
        return self._diagnose().warnings

    @property
    def scale(self) -> float:
        """The recent clean rows' noise level, in the units of b."""
        return self._diagnose().scale

    @property
    def outlier_fraction(self) -> float:
        """The share of recent rows that were judged corrupt."""
        return self._diagnose().outlier_fraction

    @property
    def changes(self) -> list[int]:
        """The values of `rows` at which x moved to a new solution: the last 100 times."""
        return self._diagnose().changes

    def _diagnose(self) -> Diagnosis:
        diagnosis = self._tracker.diagnose()
        if self._half_life is not None and not self._is_auto:
            diagnosis.warnings.append(
                f"half_life has no effect on {self._method.name}, which follows the latest rows."
            )
        return diagnosis

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state. An earlier file is replaced only once the new one is durable."""
        ONLINE_SOLVER.save(_as_path(path), self._dump())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A solver that goes on exactly as the saved one would have."""
        return cls._restore(ONLINE_SOLVER.load(_as_path(path)), str(path))

    def _to_bytes(self) -> bytes:
        return ONLINE_SOLVER.to_bytes(self._dump())

    @classmethod
    def _from_bytes(cls, data: bytes, label: str = "in memory") -> Self:
        return cls._restore(ONLINE_SOLVER.from_bytes(data, label), label)

    def _dump(self) -> Tree:
        return {
            "n": self._n,
            "method": self._method.name,
            "method_settings": self._method.model_dump(mode="json"),
            "half_life": self._half_life,
            "seed": self._seed,
            "rows": self._rows,
            "complex": [self._shape.complex_a, self._shape.complex_b],
            "tracker": self._tracker.dump(),
        }

    @classmethod
    def _restore(cls, tree: Tree, label: str) -> Self:
        with explained(f"The {ONLINE_SOLVER.kind} {label} is damaged"):
            method = method_named(tree["method"])(**tree["method_settings"])
            online = cls(tree["n"], method, tree["half_life"], tree["seed"])
            if any(tree["complex"]):
                online._begin(*tree["complex"])
            online._tracker.load(tree["tracker"])
            online._rows = tree["rows"]
        return online

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles go through the saved format, since steppers hold closures."""
        return type(self)._from_bytes, (self._to_bytes(),)

    def __repr__(self) -> str:
        return f"<Online {self._method.name}, n={self._n}: {self._rows:,} rows, {self.status}>"


def _is_plain_row(A: Any, n: int) -> bool:
    if type(A) is np.ndarray:
        return A.shape == (n,) and A.dtype.kind == "f"
    return type(A) is list and len(A) == n and _FLOAT.issuperset(map(type, A))


def _checked_half_life(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not float(value) > 0:
        raise StreamsolveError(f"half_life must be a number of rows above 0, not {value!r}.")
    return None if math.isinf(value) else float(value)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise StreamsolveError(f"Name the file by a path, not {path!r}.")
    return Path(path)
