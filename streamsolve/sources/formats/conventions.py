"""Conventions that HDF5 and Zarr share: sparse groups, names of columns."""

import json
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streamsolve._text import decoded
from streamsolve.sources.arrays.contract import Stored, distinct_names
from streamsolve.sources.arrays.whole import by_columns
from streamsolve.sources.files.losses import FileLosses
from streamsolve.sources.formats.salvage import ChunkedCsr

SPARSE_PARTS = ("data", "indices", "indptr")
NAME_LISTS = ("columns", "column_names", "feature_names")
CATEGORICAL = "categories, which are used only when named"
_MOST_NAMES = 1_000_000


def sparse_group(
    label: str,
    parts: Sequence[Any],
    attributes: Mapping[str, Any],
    losses: FileLosses | None = None,
) -> Stored | str:
    """The matrix in a group of `data`, `indices` and `indptr`, or why it cannot be read."""
    shape = np.ravel(attributes.get("shape", attributes.get("h5sparse_shape", ())))
    if len(shape) != 2 or shape.dtype.kind not in "iu" or shape.min() < 0:
        return "a sparse group with no 'shape' attribute of two integers"
    if any(isinstance(part, str) or len(part.shape) != 1 for part in parts):
        return "a sparse group whose parts are not vectors of numbers"
    # The number of pointers tells the two layouts apart, unless the matrix is square.
    marks = ("encoding-type", "h5sparse_format", "format")
    if parts[2].shape[0] - 1 == shape[1] and (
        shape[0] != shape[1] or any("csc" in str(attributes.get(mark, "")) for mark in marks)
    ):
        return by_columns(label, shape.tolist(), *parts)
    matrix = ChunkedCsr(label, shape.tolist(), *parts)
    matrix.losses = losses
    return matrix


def as_text(value: Any) -> str:
    return decoded(value) if isinstance(value, bytes) else str(value)


def is_categorical(members: Container[str]) -> bool:
    """anndata keeps these as codes, which look like measurements."""
    return "codes" in members and "categories" in members


def column_names(lists: Sequence[Any], columns: int) -> list[str] | None:
    """From the first attribute or array that holds a text for each column."""
    for labels in lists:
        with suppress(Exception):
            if columns <= _MOST_NAMES and np.shape(labels) == (columns,):
                texts = list(labels[:])
                if all(isinstance(text, str | bytes) for text in texts):
                    return distinct_names(map(as_text, texts))
    return None


def categorical_columns(schema: Any) -> set[str]:
    """Of an Arrow schema: dictionaries, and what pandas noted as such, which Parquet may unpack."""
    found = {field.name for field in schema if str(field.type).startswith("dictionary")}
    with suppress(KeyError, TypeError, ValueError):
        noted = json.loads(schema.metadata[b"pandas"])["columns"]
        found |= {it["field_name"] for it in noted if it["pandas_type"] == "categorical"}
    return found


def scalars(values: Mapping[str, Any]) -> dict[str, float]:
    """Those that are one real number."""
    real = int | float | np.bool_ | np.integer | np.floating
    single = {k: v.flat[0] if getattr(v, "size", 0) == 1 else v for k, v in values.items()}
    return {name: float(value) for name, value in single.items() if isinstance(value, real)}
