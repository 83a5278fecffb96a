"""`Online`: a solver that is fed rows for ever, and can be asked for x at any moment."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamsolve._block import Array, Matrix, Shape
from streamsolve._errors import StreamsolveError, explained
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve.engine.blas import single_threaded_blas
from streamsolve.engine.settings import as_method, check_needs, whole_number
from streamsolve.live.columns import Columns
from streamsolve.live.fields import blanked
from streamsolve.live.silence import Silence
from streamsolve.saving.online import ONLINE_SOLVER
from streamsolve.sources.objects.iterables import as_batch
from streamsolve.sources.source import MAX_COLUMNS
from streamsolve.steppers.base import Method, Problem
from streamsolve.steppers.online import auto
from streamsolve.steppers.online.base import Diagnosis, Forecast, Tracker
from streamsolve.steppers.online.regrouped import Regrouped
from streamsolve.steppers.robust.suspect import RHS
from streamsolve.steppers.table import DEFAULT_METHOD, method_named

_STEPPER_BYTES = 128_000_000
_CONVERTED_ENTRIES = 2**20
_PLAIN: Any = ("C_CONTIGUOUS", "WRITEABLE", "ALIGNED", "ENSUREARRAY")
_FLOAT = {float}


class Online:
    """Keeps x up to date as rows arrive, in constant memory. Not for several threads at once.

    The same rows give the same bits, however they are batched and across `save` and `load`.

    Args:
        n: The names of the columns, or their number.
        method: A method's name, or its settings, such as `QuantileRK(quantile=0.5)`.
        half_life: For `auto`: after this many rows, a row counts half. None never forgets.
        seed: Fixes everything that is random.
        intercept: Puts a column of ones first. Rows come without it.
        missing: Values that a sensor sends when it has no reading, such as `[-200]`.
    """

    def __init__(
        self,
        n: int | Iterable[str],
        method: str | Method = DEFAULT_METHOD,
        half_life: float | None = None,
        seed: int = 0,
        *,
        intercept: bool = False,
        missing: float | str | Iterable[float | str] | None = None,
    ) -> None:
        self._columns = Columns.checked(n, intercept, missing)
        self._method = as_method(method)
        self._half_life = _checked_half_life(half_life)
        self._seed = whole_number(seed, "seed", least=0)
        self._is_auto = self._method.name == "auto"
        most, n = auto.MAX_COLUMNS if self._is_auto else MAX_COLUMNS, self._columns.unknowns
        if n > most:
            way_out = " Use quantile-rk, which needs no n x n matrix." if self._is_auto else ""
            raise StreamsolveError(
                f"Online {self._method.name} takes at most {most:,} columns, not {n:,}.{way_out}"
            )
        self._rows, self._silence = 0, Silence()
        self._begin(complex_a=False, complex_b=False)

    def _begin(self, complex_a: bool, complex_b: bool) -> None:
        if self._is_auto:
            complex_a = complex_b = complex_a or complex_b
        columns = self._columns
        shape = Shape(None, columns.unknowns, 1, complex_a, complex_b)
        check_needs(self._method, shape, "a stream")
        problem = Problem(shape, _STEPPER_BYTES, self._seed, tol=0.0)
        self._tracker: Tracker = (
            auto.AutoTracker(problem, self._half_life, single_threaded_blas)
            if self._is_auto
            else Regrouped(self._method, problem)
        )
        self._shape = shape
        self._takes_plain_rows = self._is_auto and not complex_a and not columns.codes
        self._row, self._value = np.ones((1, shape.columns)), np.empty(1)
        self._given = self._row[0, int(columns.intercept) :]

    def update(self, A: Any, b: Any) -> Array:
        """Take one row, or a block of rows. Returns a flag for each: True if it was judged corrupt.

        Dicts and frames are matched by name. A row with a missing value, NaN or infinity is
        flagged too. Input of the wrong form changes nothing.
        """
        # One plain row is the commonest call, and checking it must not cost more than solving it.
        if self._takes_plain_rows and isinstance(b, float):
            if type(A) is dict and self._columns.names is not None:
                row = [A.get(name) for name in self._columns.names]
            else:
                row = A
            if _is_plain_row(row, len(self._given)):
                self._given[:], self._value[0] = row, b
                return self._take(self._row, self._value, None)
        return self._update(A, b, with_forecast=False)[0]

    def _judge(self, A: Array, b: Array) -> tuple[Array, Forecast, Array]:
        """As `update`, but with what was expected of each row, and its suspect's place."""
        if self._takes_plain_rows and A.shape == (1, len(self._given)) and A.dtype.kind == "f":
            self._given[:], self._value[0] = A[0], b[0]
            forecast = Forecast.blank(1, self._value.dtype)
            flags = self._take(self._row, self._value, forecast)
        else:
            flags, forecast = self._update(A, b, with_forecast=True)
        blamed = np.full(len(flags), RHS, np.int16)
        if len(flagged := flags.nonzero()[0]):
            found = self._suspects(A[flagged], b[flagged])
            blamed[flagged] = np.maximum(found - self._columns.intercept, RHS)
        return flags, forecast, blamed

    def _update(self, A: Any, b: Any, with_forecast: bool) -> tuple[Array, Forecast]:
        """The flags and, if it is wanted, what was expected of each row as it came."""
        rows, values = self._checked(A, b)
        flags, dtype = np.empty(len(values), np.bool_), self._shape.b_dtype
        forecast = Forecast.blank(len(values) * with_forecast, dtype)
        with nullcontext() if self._is_auto else single_threaded_blas():
            for part, block in self._blocks(rows, self._shape.a_dtype):
                given = np.require(blanked(values[part], self._columns.codes), dtype, _PLAIN)
                flags[part] = self._take(
                    block, given, forecast.part(part) if with_forecast else None
                )
        return flags, forecast

    def _checked(self, A: Any, b: Any) -> tuple[Matrix, Array]:
        columns = self._columns
        A, names = columns.by_name(A, may_lack=True)
        try:
            if names is not None and np.ndim(b) < 2:
                b = columns.numbers(b, "b").reshape(np.shape(b))
            if columns.count == 1 and np.ndim(A) == 1 and np.shape(A) == np.shape(b):
                A = np.reshape(A, (-1, 1))
            rows, values = as_batch((A, b), None)
            if len(values) and rows.shape[1] != columns.count:
                raise ValueError(f"they have {rows.shape[1]:,} columns, not {columns.count:,}")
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
        if names is not None:
            self._name_columns(names)
        return rows, values[:, 0]

    def _name_columns(self, names: list[str]) -> None:
        if self._columns.names is None:
            self._columns = replace(self._columns, names=names)

    def _blocks(self, rows: Matrix, dtype: np.dtype[Any]) -> Iterator[tuple[slice, Array]]:
        """Dense, with the intercept, and with NaN for what is missing."""
        size = max(1, _CONVERTED_ENTRIES // self._shape.columns)
        for at in range(0, rows.shape[0], size):
            block = rows[at : at + size]
            block = block if isinstance(block, np.ndarray) else block.toarray()
            block = blanked(block, self._columns.codes)
            if self._columns.intercept:
                block = np.column_stack([np.ones(len(block)), block])
            # Read-only and strided arrays are copied, so that a kernel is compiled for one kind.
            yield slice(at, at + size), np.require(block, dtype, _PLAIN)

    def _take(self, A: Array, b: Array, forecast: Forecast | None) -> Array:
        self._rows += len(b)
        flags = self._tracker.take(A, b, forecast)
        if flags[-1] or self._silence.rows:
            self._silence.note(A, b)
        return flags

    def suspects(self, A: Any, b: Any) -> list[str]:
        """For rows that `update` flagged, the name of the value that is likeliest to be wrong.

        It is a column that is missing, stuck or far outside its usual range, and otherwise `"b"`.
        """
        labels = [*self._labels(), "b"]
        return [labels[at] for at in self._suspects(*self._checked(A, b)).tolist()]

    def _suspects(self, rows: Matrix, values: Array) -> Array:
        found = np.empty(len(values), np.int64)
        for part, block in self._blocks(rows, self._shape.a_dtype):
            found[part] = self._tracker.suspects(block, blanked(values[part], self._columns.codes))
        return found

    def _labels(self) -> list[str]:
        return self.names or [f"column {j}" for j in range(self._shape.columns)]

    def predict(self, rows: Any) -> Any:
        """What b should be: a number for one row, or an array for a block. Changes nothing.

        It is NaN for a row with a missing value, and while `status` is `"waiting"`.
        """
        rows = self._columns.by_name(rows, may_lack=False)[0]
        predicted = self._forecast(rows, with_band=False).predicted
        return predicted[0] if len(predicted) == 1 and np.ndim(rows) < 2 else predicted

    def _forecast(self, rows: Any, with_band: bool = True) -> Forecast:
        count = self._columns.count
        try:
            if np.ndim(rows) < 2:
                rows = np.reshape(rows, (-1, 1) if count == 1 else (1, -1))
            rows = as_batch((rows, np.zeros(np.shape(rows)[0])), None)[0]
            if rows.shape[1] != count:
                raise ValueError(f"they have {rows.shape[1]:,} columns, not {count:,}")
            if rows.dtype.kind == "c" and not self._shape.complex_a and self._rows:
                raise ValueError("they are complex, but the solver's rows are real")
        except (TypeError, ValueError) as error:
            raise StreamsolveError(f"The rows are unusable: {error}.") from None
        forecast = Forecast.blank(rows.shape[0], self._shape.b_dtype)
        if self._rows:
            with np.errstate(all="ignore"):
                for part, block in self._blocks(rows, self._shape.a_dtype):
                    self._tracker.predict(block, forecast.part(part), with_band)
        forecast.predicted[~np.isfinite(forecast.predicted)] = np.nan
        return forecast

    @property
    def names(self) -> list[str] | None:
        """One for each entry of x. After a bare `n`, None until rows bring some."""
        return self._columns.unknown_names

    @property
    def stderr(self) -> Array:
        """The standard error of each entry of x. NaN where there is none; only `auto` has them."""
        return self._tracker.estimate()[1]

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

    def _diagnose(self, rhs_name: str = "b") -> Diagnosis:
        diagnosis = self._tracker.diagnose(self.names, rhs_name)
        if self._silence.rows:
            diagnosis = self._silence.amend(diagnosis, [*self._labels(), rhs_name])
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
            "columns": to_tree(self._columns),
            "method": self._method.name,
            "method_settings": self._method.model_dump(mode="json"),
            "half_life": self._half_life,
            "seed": self._seed,
            "rows": self._rows,
            "silence": to_tree(self._silence),
            "complex": [self._shape.complex_a, self._shape.complex_b],
            "tracker": self._tracker.dump(),
        }

    @classmethod
    def _restore(cls, tree: Tree, label: str) -> Self:
        with explained(f"The {ONLINE_SOLVER.kind} {label} is damaged"):
            method = method_named(tree["method"])(**tree["method_settings"])
            columns = from_tree(Columns, tree["columns"])
            online = cls(columns.unknowns, method, tree["half_life"], tree["seed"])
            online._columns = columns
            online._begin(*tree["complex"])
            online._tracker.load(tree["tracker"])
            online._rows, online._silence = tree["rows"], from_tree(Silence, tree["silence"])
        return online

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles go through the saved format, since steppers hold closures."""
        return type(self)._from_bytes, (self._to_bytes(),)

    def __repr__(self) -> str:
        n = self._columns.count
        return f"<Online {self._method.name}, n={n}: {self._rows:,} rows, {self.status}>"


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
