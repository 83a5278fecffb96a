"""A whole result in one HDF5 file."""

import io
from typing import Any, BinaryIO

import h5py
import numpy as np

from streamsolve._text import printable
from streamsolve.results.findings import Findings

VERSION = 1


def write_hdf5(result: Findings, file: BinaryIO) -> None:
    arrays: dict[str, Any] = {"x": result.x, "stderr": result.stderr, "history": result.history}
    facts = {"version": VERSION, "status": str(result.status), "message": printable(result.message)}
    facts |= {"scale": result.scale, "outlier_fraction": result.outlier_fraction}
    if result._shape.picture is not None:
        arrays |= {"amplitude": np.abs(result.x), "phase": np.angle(result.x)}
    if (found := result._refinement) is not None:
        arrays |= {k: v for k, v in vars(found).items() if isinstance(v, np.ndarray)}
        facts |= {"resolution_pixels": found.resolution}
        if found.pixel is not None:
            facts |= {"pixel_size": found.pixel, "resolution": found.resolution * found.pixel[0]}
    # HDF5 reads back what it writes, which the file that is given cannot do.
    with h5py.File(image := io.BytesIO(), "w") as root:
        root.update({name: values for name, values in arrays.items() if values is not None})
        root.attrs.update(facts)
        for name, texts in (("names", result.names), ("warnings", result.warnings)):
            if texts is not None:
                root[name] = np.array(list(map(printable, texts)), h5py.string_dtype())
    file.write(image.getbuffer())
