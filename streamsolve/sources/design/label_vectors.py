"""A vector of text beside a file's arrays, which can serve as a category."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve.sources.design.levels import Cells, cells_of_array

_PIECE_ROWS = 1 << 16


def is_text_vector(shape: Sequence[int] | None, dtype: Any) -> bool:
    return len(shape or ()) == 1 and dtype.kind in "OSUT"


@dataclass(frozen=True)
class LabelVector:
    array: Any
    """Anything that can be sliced."""
    guard: Callable[[], AbstractContextManager[None]] = nullcontext
    """Wraps each read."""

    @property
    def rows(self) -> int:
        return int(self.array.shape[0])

    def cells(self) -> Iterator[Cells]:
        for start in range(0, self.rows, _PIECE_ROWS):
            with self.guard():
                piece = np.asarray(self.array[start : start + _PIECE_ROWS])
            yield cells_of_array(piece.astype(object))
