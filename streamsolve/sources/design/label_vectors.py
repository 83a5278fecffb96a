"""A vector of text beside a file's arrays, which can serve as a category."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve.sources.design.levels import Cells, cells_of_array
from streamsolve.sources.files.losses import FileLosses

_PIECE_ROWS = 1 << 16


def is_text_vector(shape: Sequence[int] | None, dtype: Any) -> bool:
    return len(shape or ()) == 1 and dtype.kind in "OSUT"


@dataclass(frozen=True)
class LabelVector:
    array: Any
    """Anything that can be sliced."""
    guard: Callable[[], AbstractContextManager[None]] = nullcontext
    """Wraps each read."""
    name: str = ""
    losses: FileLosses | None = None

    @property
    def rows(self) -> int:
        return int(self.array.shape[0])

    def cells(self) -> Iterator[Cells]:
        for start in range(0, self.rows, _PIECE_ROWS):
            yield from self._cells(start, min(start + _PIECE_ROWS, self.rows))

    def _cells(self, start: int, stop: int) -> Iterator[Cells]:
        """The rows of a chunk that cannot be decoded have no label."""
        try:
            with self.guard():
                piece = np.asarray(self.array[start:stop]).astype(object)
        except Exception as error:
            if self.losses is None or not self.array.chunks:
                raise
            size = self.array.chunks[0]
            if len(edges := [start, *range(start - start % size + size, stop, size), stop]) > 2:
                for span in itertools.pairwise(edges):
                    yield from self._cells(*span)
                return
            self.losses.lose(self.name, (start, stop), error)
            piece = np.full(stop - start, None)
        yield cells_of_array(piece)
