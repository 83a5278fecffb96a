"""What netCDF-4 means beyond the HDF5 that it is written in."""

from contextlib import suppress
from typing import Any

import numpy as np

from streamsolve._block import Matrix, working_dtype
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.views import View
from streamsolve.sources.files.warnings import Grave
from streamsolve.sources.formats.netcdf.packing import DEFAULT_FILLS

_DIMENSIONS = "_Netcdf4Coordinates"


def is_variable(dataset: Any) -> bool:
    """Older libraries leave no mark but their fill value. In plain HDF5, -32767 is a number."""
    if _DIMENSIONS in dataset.attrs or "_NCProperties" in dataset.file.attrs:
        return True
    fill = DEFAULT_FILLS.get(dataset.dtype.str[1:])
    return fill is not None and bool(dataset.fillvalue == dataset.dtype.type(fill))


def pad_unlimited(catalog: Catalog, root: Any) -> None:
    """A variable is stored only as far as it was written, yet is as long as its dimension."""
    along: dict[int, list[Stored]] = {}
    for name, array in catalog.arrays.items():
        with suppress(Exception):
            dataset = root[name]
            grows = dataset.maxshape[0] is None and not (array.row_axis or array.growing)
            if grows and dataset.attrs.get_id(_DIMENSIONS).dtype.kind == "i":
                along.setdefault(int(dataset.attrs[_DIMENSIONS][0]), []).append(array)
    for arrays in along.values():
        rows = max(array.rows for array in arrays)
        catalog.arrays |= {a.label: _Padded(a, rows) for a in arrays if 0 < a.rows < rows}


class _Padded(View):
    def __init__(self, base: Stored, rows: int) -> None:
        super().__init__(base, (rows, *base.shape[1:]))
        self.names = base.names
        self.notices = (
            Grave(
                f"{self.label}: its last {rows - base.rows:,} rows were never written. "
                "They count as corrupt."
            ),
        )

    def read(self, start: int, stop: int) -> Matrix:
        out = np.full((stop - start, self.columns), np.nan, working_dtype(self.is_complex))
        if (written := min(stop, self.base.rows) - start) > 0:
            self.base.read_into([(start, start + written)], out[:written])
        return out
