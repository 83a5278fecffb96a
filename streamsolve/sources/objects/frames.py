"""pandas, Polars, Arrow, xarray and Dask objects. None of these libraries is imported here."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np

from streamsolve._block import Array, Matrix, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.sources.arrays.catalog import Catalog, Table
from streamsolve.sources.arrays.contract import (
    NUMERIC_KINDS,
    Span,
    Stored,
    coarsest,
    split,
    unusable,
)
from streamsolve.sources.arrays.records import RecordTable, is_records
from streamsolve.sources.arrays.sliceable import Sliceable
from streamsolve.sources.design.label_vectors import LabelVector, is_text_vector
from streamsolve.sources.design.levels import Cells, cells_of_array
from streamsolve.sources.formats import arrow_columns
from streamsolve.sources.formats.conventions import CATEGORICAL, categorical_columns, column_names
from streamsolve.sources.objects.arrays import is_instance

_PIECE_BYTES = 2_000_000
_CELLS_SEEN = 1000
_LABEL_ROWS = 1 << 16
NUMBERS_AS_TEXT = "numbers held as text, which are used only when named"


def catalog_of(value: Any) -> Catalog | None:
    """What a frame or an xarray dataset holds; None for anything else."""
    if is_instance(value, "xarray", "Dataset"):
        catalog = Catalog("the dataset")
        for name, array in value.data_vars.items():
            catalog.add(
                str(name), unusable(array.shape, array.dtype) or _labelled(str(name), array)
            )
        for name, variable in value.variables.items():
            if is_text_vector(variable.shape, variable.dtype):
                catalog.left_out.setdefault(str(name), "text")
                catalog.labels[str(name)] = LabelVector(variable)
        return catalog
    table = _table("the frame", value)
    return None if table is None else Catalog(table.label, table=table)


def is_table(value: Any) -> bool:
    kinds = ("pandas", "DataFrame"), ("dask.dataframe", "DataFrame"), ("xarray", "Dataset")
    more = ("polars", "DataFrame", "LazyFrame"), ("pyarrow", "Table", "RecordBatch")
    is_array = isinstance(value, np.ndarray) and is_records(value.shape, value.dtype)
    return is_array or any(is_instance(value, *kind) for kind in (*kinds, *more))


def as_stored(label: str, value: Any) -> Stored | None:
    """A frame's numeric columns, or a labelled or lazy array; None for anything else."""
    if is_instance(value, "xarray", "DataArray") or is_instance(value, "dask.array", "Array"):
        if reason := unusable(value.shape, value.dtype):
            raise StreamsolveError(f"{label} must be a matrix or a vector of numbers: {reason}.")
        return _labelled(label, value) if hasattr(value, "dims") else _lazy(label, value)
    if any(is_instance(value, home, "Series") for home in ("pandas", "polars", "dask.dataframe")):
        value = value.to_frame(label if value.name in (None, "") else value.name)
    return None if (table := _table(label, value)) is None else table.numbers()


def alignment_warnings(A: Any, b: Any) -> list[str]:
    """pandas users expect rows to be paired by label."""
    if not all(is_instance(value, "pandas", "DataFrame", "Series") for value in (A, b)):
        return []
    if len(A) != len(b) or A.index.equals(b.index):
        return []
    return ["A and b have different indexes. Rows were paired by position; see b.reindex(A.index)."]


def _labelled(label: str, array: Any) -> Stored:
    lazy = is_instance(array.variable._data, "dask.array", "Array")
    stored = _lazy(label, array.data) if lazy else Sliceable(label, array.variable)
    if array.ndim == 2 and array.dims[1] in array.coords:
        stored.names = column_names([array[array.dims[1]].values], stored.columns)
    return stored


def _lazy(label: str, array: Any) -> Stored:
    if np.isnan(array.shape).any():
        with explained(f"Cannot compute {label}"):
            array = array.copy().compute_chunk_sizes()
    return Sliceable(label, array, tuple(max(size, 1) for size in array.chunksize))


def _table(label: str, value: Any) -> Table | None:
    if is_instance(value, "polars", "LazyFrame"):
        raise StreamsolveError(
            "A LazyFrame has no rows yet. Collect it or, if it is large, write it with "
            "sink_parquet and solve that file."
        )
    if isinstance(value, np.ndarray) and is_records(value.shape, value.dtype):
        return RecordTable(label, Sliceable(label, value))
    if is_instance(value, "pandas", "DataFrame"):
        return _PandasFrame(label, value, value.columns)
    if is_instance(value, "dask.dataframe", "DataFrame"):
        return _DaskFrame(label, value, value.columns)
    if is_instance(value, "polars", "DataFrame"):
        return _PolarsFrame(label, value, value.columns)
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return _ArrowFrame(label, value, value.column_names)
    return None


class _Rows(Stored):
    """Converted a slab at a time, so the frame is never copied whole."""

    def __init__(self, shape: Span, dtype: np.dtype[Any], convert: Callable[[int, int], Array]):
        super().__init__("", shape, dtype)
        self._convert = convert

    def read(self, start: int, stop: int) -> Matrix:
        return self._convert(start, stop)

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        pieces = split(spans, out, _PIECE_BYTES // self.row_bytes)
        super().read_into([span for span, _ in pieces], out)


class _Frame(Table):
    def __init__(self, label: str, frame: Any, names: Sequence[Any]) -> None:
        super().__init__(label, names)
        self._frame = frame
        self._dtypes: dict[int, np.dtype[Any]] = {}
        for at, kind in enumerate(self._kinds()):
            dtype = self._number_type(at, kind)
            self._dtypes[at] = np.dtype(float) if dtype is None else dtype
            if dtype is None:
                self._leave_out(at, kind)

    def _leave_out(self, column: int, kind: Any) -> None:
        if str(kind).lower() == "null":
            self.left_out[column] = "empty"
        else:
            self.refuse(column, f"not numbers ({str(kind)[:40]})")

    def cells(self, column: int) -> Iterator[Cells]:
        for start in range(0, len(self._frame), _LABEL_ROWS):
            yield self._cells(column, slice(start, start + _LABEL_ROWS))

    @abstractmethod
    def _cells(self, column: int, rows: slice) -> Cells: ...

    def _kinds(self) -> Sequence[Any]:
        return list(self._frame.dtypes)

    @abstractmethod
    def _number_type(self, column: int, kind: Any) -> np.dtype[Any] | None: ...

    @abstractmethod
    def _matrix(self, columns: list[int], dtype: np.dtype[Any]) -> Stored: ...

    def load(self, groups: list[list[int]]) -> list[Stored]:
        return [self._matrix(group, coarsest(self._dtypes[at] for at in group)) for group in groups]


class _PandasFrame(_Frame):
    def _leave_out(self, column: int, kind: Any) -> None:
        """One garbled cell makes `read_csv` keep a whole column as text."""
        super()._leave_out(column, kind)
        if _is_text(kind) and isinstance(self._frame.shape[0], int):
            cells = self._frame.iloc[:, column].dropna().iloc[:_CELLS_SEEN]
            self.unusable.discard(column)
            if not len(cells):
                self.left_out[column] = "empty"
            elif not (share := np.isfinite(_parsed(cells)).mean()):
                self.unusable.add(column)
            elif share > 0.5:
                self.left_out[column] = NUMBERS_AS_TEXT

    def _cells(self, column: int, rows: slice) -> Cells:
        return _factorized(self._frame.iloc[rows, column])

    def _number_type(self, column: int, kind: Any) -> np.dtype[Any] | None:
        if kind == np.dtype(object) and isinstance(self._frame.shape[0], int):
            # Numbers with None among them, or a database's decimals.
            cells = self._frame.iloc[:, column].dropna().iloc[:_CELLS_SEEN]
            return (
                np.dtype(float)
                if len(cells) and all(isinstance(c, Number) for c in cells)
                else None
            )
        if (arrow := getattr(kind, "pyarrow_dtype", None)) is not None:
            return arrow_columns.stored_type(arrow) if arrow_columns.is_number_type(arrow) else None
        if kind.kind not in NUMERIC_KINDS:
            return None
        return np.dtype(getattr(kind, "numpy_dtype", None) or getattr(kind, "subtype", kind))

    def _matrix(self, columns: list[int], dtype: np.dtype[Any]) -> Stored:
        working, frame = working_dtype(dtype.kind == "c"), self._frame
        kinds = frame.dtypes.iloc[columns]
        plain = all(isinstance(kind, np.dtype) and kind.kind != "O" for kind in kinds)
        everything = columns == list(range(frame.shape[1]))

        def convert(start: int, stop: int) -> Any:
            rows = frame.iloc[start:stop] if everything else frame.iloc[start:stop].iloc[:, columns]
            if plain:
                return rows.to_numpy(working)
            cells = (rows.iloc[:, at] for at in range(len(columns)))
            return np.column_stack([_as_numbers(cell, working) for cell in cells])

        return _Rows((len(frame), len(columns)), dtype, convert)


def _is_text(kind: Any) -> bool:
    return kind == np.dtype(object) or str(kind).startswith(("str", "large_string"))


def _as_numbers(cells: Any, dtype: np.dtype[Any]) -> Any:
    return _parsed(cells) if _is_text(cells.dtype) else cells.to_numpy(dtype, na_value=np.nan)


def _parsed(cells: Any) -> Array:
    def number(cell: Any) -> float:
        try:
            return float(cell)
        except (TypeError, ValueError, OverflowError):
            return np.nan

    try:
        return np.asarray(cells.to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError, OverflowError):
        return np.array([number(cell) for cell in cells.tolist()])


def _factorized(series: Any) -> Cells:
    places, values = series.factorize()
    return list(values.to_numpy()) if values.dtype.kind == "f" else values.tolist(), places


class _DaskFrame(_PandasFrame):
    def cells(self, column: int) -> Iterator[Cells]:
        for part in self._frame.iloc[:, [column]].partitions:
            yield _factorized(part.compute().iloc[:, 0])

    def _matrix(self, columns: list[int], dtype: np.dtype[Any]) -> Stored:
        numbers = self._frame.iloc[:, columns].astype(working_dtype(dtype.kind == "c"))
        array = _lazy(self.label, numbers.to_dask_array(lengths=True))
        array.dtype = dtype
        return array


class _PolarsFrame(_Frame):
    def _cells(self, column: int, rows: slice) -> Cells:
        return cells_of_array(np.fromiter(self._frame[rows, column].to_list(), object))

    def _number_type(self, column: int, kind: Any) -> np.dtype[Any] | None:
        if not kind.is_numeric() and str(kind) != "Boolean":
            return None
        return np.dtype({"Float32": "f4", "Float16": "f2"}.get(str(kind), "f8"))

    def _matrix(self, columns: list[int], dtype: np.dtype[Any]) -> Stored:
        chosen = self._frame[:, columns]
        return _Rows(
            chosen.shape, dtype, lambda start, stop: chosen[start:stop].cast(float).to_numpy()
        )


class _ArrowFrame(_Frame):
    def __init__(self, label: str, frame: Any, names: Sequence[Any]) -> None:
        super().__init__(label, frame, names)
        categorical = categorical_columns(frame.schema)
        for at in (at for at, name in enumerate(names) if name in categorical):
            self.left_out.setdefault(at, CATEGORICAL)

    def _cells(self, column: int, rows: slice) -> Cells:
        return arrow_columns.cells_of(self._frame.column(column)[rows], self._frame.field(column))

    def _kinds(self) -> Sequence[Any]:
        return list(self._frame.schema.types)

    def _number_type(self, column: int, kind: Any) -> np.dtype[Any] | None:
        return arrow_columns.stored_type(kind) if arrow_columns.is_number_type(kind) else None

    def _matrix(self, columns: list[int], dtype: np.dtype[Any]) -> Stored:
        chosen = self._frame.select(columns)
        return _Rows(
            chosen.shape,
            dtype,
            lambda start, stop: arrow_columns.as_rows(chosen[start:stop].columns),
        )
