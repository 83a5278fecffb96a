"""Hiding the cache misses of a kernel that looks up a table by the columns of sparse rows."""

from typing import Any

from numba import types
from numba.extending import overload

from streamsolve._block import Array
from streamsolve.steppers.jit import OPTIONS
from streamsolve.steppers.rows import Rows, prefetch

_ENTRIES_AHEAD = 32


def look_ahead(A: Rows, at: int, table: Array) -> None:
    """Start loading the table's row for the column of an entry some way past `at`."""
    raise TypeError("for use inside kernels")


@overload(look_ahead, jit_options=OPTIONS)
def _look_ahead(A: Any, at: Any, table: Any) -> Any:
    def dense(A: Any, at: Any, table: Any) -> None:
        pass

    def sparse(A: Any, at: Any, table: Any) -> None:
        prefetch(table, A[1][min(at + _ENTRIES_AHEAD, len(A[1]) - 1)])

    return dense if isinstance(A, types.Array) else sparse
