"""Classic netCDF, which xarray writes where it has no netCDF-4 library."""

import os
import warnings
from typing import Any

from scipy.io import netcdf_file

from streamsolve.sources.arrays.contract import Catalog, Stored, unusable
from streamsolve.sources.arrays.whole import Loaded
from streamsolve.sources.files.inputs import Input, Reading, pieces_of
from streamsolve.sources.files.spool import Region
from streamsolve.sources.formats import conventions

_BECAUSE = "classic netCDF is read a variable at a time; convert it with nccopy -k nc4"


def open_netcdf3(file: Input, reading: Reading) -> Catalog:
    region, catalog = file.region(reading), Catalog(file.label)
    if region.start:
        # SciPy maps a whole file, so this one needs a file to itself.
        region = reading.spool(lane=-id(file)).extend(pieces_of(region.open()))
    for name, variable in _variables(region).items():
        catalog.add(name, unusable(variable.shape, variable.data.dtype) or _array(name, variable))
    return catalog


def _variables(region: Region) -> dict[str, Any]:
    """They lie in a memory map, which lasts as long as they do."""
    with os.fdopen(os.dup(region.file.fileno()), "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stream.seek(0)
        with netcdf_file(stream, mmap=True) as dataset:
            return dict(dataset.variables)


def _array(name: str, variable: Any) -> Stored | str:
    array = Loaded(name, variable.shape, variable.data.dtype, lambda: variable.data, _BECAUSE)
    array.is_axis = variable.dimensions == (name,)
    return conventions.unpacked(array, variable._attributes)
