"""One array that can be read by ranges of rows: what every format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from streamsolve._block import Array, Matrix

Span: TypeAlias = tuple[int, int]
"""Rows from `start` up to `stop`."""

NUMERIC_KINDS = "biufc"


class Stored(ABC):
    """A numeric matrix in storage. A vector is a matrix of one column."""

    sparse = False

    def __init__(
        self,
        label: str,
        shape: Sequence[int],
        dtype: np.dtype[Any],
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.label = label
        self.shape = tuple(int(size) for size in shape)
        self.dtype = dtype
        self.rows = self.shape[0]
        self.columns = self.shape[1] if len(self.shape) > 1 else 1
        self.names: list[str] | None = None
        self.chunk_rows = int(chunks[0]) if chunks else 1
        """Reads are cheapest when they start and stop at multiples of this."""
        self.chunk_bytes = int(np.prod(chunks)) * dtype.itemsize if chunks else 0
        """What must be decoded at once to reach any one row."""

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def row_bytes(self) -> int:
        """The memory that a row takes once read."""
        return self.columns * (16 if self.is_complex else 8)

    @abstractmethod
    def read(self, start: int, stop: int) -> Matrix:
        """Rows as a 2-D array of any numeric type, or as a CSR array where `sparse` is set."""

    def read_into(self, spans: Sequence[Span], out: Array) -> None:
        """Stack the spans' rows in `out`. Override this where a copy can be saved."""
        for (start, stop), target in split(spans, out):
            rows = self.read(start, stop)
            target[...] = rows.toarray() if self.sparse else rows

    def check(self) -> list[str]:
        """Called once the array is chosen: raise if it is unreadable, and return any warnings."""
        return []


@dataclass
class Catalog:
    """What one file holds."""

    label: str
    arrays: dict[str, Stored]
    left_out: dict[str, str] = field(default_factory=dict)
    """Entries that cannot be part of a system, each with the reason."""
    files: list[Path] = field(default_factory=list)
    close: Callable[[], None] = lambda: None

    def add(self, name: str, entry: Stored | str) -> None:
        """Record an array, or the reason why it is left out."""
        if isinstance(entry, str):
            self.left_out[name] = entry
        else:
            self.arrays[name] = entry


def split(spans: Sequence[Span], out: Array) -> Iterator[tuple[Span, Array]]:
    """Pair each span with the part of `out` that it fills."""
    at = 0
    for start, stop in spans:
        yield (start, stop), out[at : at + stop - start]
        at += stop - start


def unusable(shape: Sequence[int] | None, dtype: np.dtype[Any]) -> str | None:
    """Why an array cannot be part of a system, if it cannot."""
    if dtype.kind not in NUMERIC_KINDS:
        return f"not numbers ({dtype})"
    if shape is None or len(shape) not in (1, 2):
        return f"{len(shape or ())} dimensions"
    return None
