"""A stored column of numbers as labels, with integers that are too long for a double."""

import numpy as np

from streamsolve._block import Array
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.joins import SideBySide
from streamsolve.sources.arrays.views import SomeColumns, View
from streamsolve.sources.design.levels import EXACT_INTEGERS, Cells, cells_of_array


def cells_of_column(array: Stored, start: int, stop: int) -> Cells:
    array.read_into([(start, stop)], read := np.empty((stop - start, 1)))
    values = read[:, 0]
    if (np.abs(values) >= EXACT_INTEGERS).any():
        stored, gaps = _as_stored(array, 0, start, stop), np.isnan(values)
        # A view may have unpacked them.
        if stored.dtype.kind in "iu" and ((stored == values) | gaps).all():
            return cells_of_array(np.ma.masked_array(stored, gaps))
    return cells_of_array(values)


def _as_stored(array: Stored, column: int, start: int, stop: int) -> Array:
    """From beneath the views and joins, which read as doubles."""
    if isinstance(array, SomeColumns):
        return _as_stored(array.base, int(array._columns[column]), start, stop)
    if isinstance(array, SideBySide):
        for part in array.parts:
            if column < part.columns:
                return _as_stored(part, column, start, stop)
            column -= part.columns
    if isinstance(array, View) and array.shape == array.base.shape:
        return _as_stored(array.base, column, start, stop)
    return np.asarray(array.read(start, stop)[:, column])
