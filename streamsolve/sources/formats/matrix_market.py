"""Matrix Market files, through SciPy."""

import io
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io

from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import UNNAMED
from streamsolve.sources.arrays.whole import Loaded
from streamsolve.sources.files.inputs import Input, Reading, pieces_of

_BECAUSE = (
    "Matrix Market lists its entries in any order; "
    "save it as CSR with scipy.sparse.save_npz, or with numpy.save if it is dense"
)
_MOST_HEADER_BYTES = 1_000_000
_NUMBER_BYTES = b"0123456789+-.eEdD \t\r\nnaifNAIFty"


def open_matrix_market(file: Input, reading: Reading) -> Catalog:
    region = file.region(reading)
    header = _header(region.open())
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
    copies = 1 if symmetry == "general" else 2
    # An entry takes two bytes at least, so a damaged size cannot ask for much memory.
    if entries > copies * (region.size - len(header)):
        raise EOFError(f"it is too short for its {entries:,} entries")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry} but not square")

    def load() -> Any:
        body = region.part(len(header), region.size - len(header))
        # SciPy's compiled parser can overrun its buffer at a stray byte or a missing line end.
        text = b"".join([header, *_checked(body.open()), b"\n"])
        return scipy.io.mmread(io.BytesIO(text), spmatrix=False)

    dtype = np.dtype(complex if field == "complex" else float)
    stored = copies * entries if layout == "coordinate" else None
    matrix = Loaded(UNNAMED, (rows, columns), dtype, load, _BECAUSE, stored)
    matrix.chunk_bytes += region.size
    return Catalog(file.label, {UNNAMED: matrix})


def _header(stream: IO[bytes]) -> bytes:
    """Up to the line of sizes."""
    header = b""
    while len(header) < _MOST_HEADER_BYTES and (line := stream.readline(_MOST_HEADER_BYTES)):
        header += line
        if line.strip() and not line.lstrip().startswith(b"%"):
            if line.endswith(b"\n") and b"\0" not in header:
                return header
            break
    raise ValueError("its header is incomplete")


def _checked(stream: IO[bytes]) -> Iterator[bytes]:
    for piece in pieces_of(stream):
        if stray := piece.translate(None, _NUMBER_BYTES):
            raise ValueError(f"an entry holds {stray[:1]!r}")
        # Fortran's exponent, at which SciPy would stop reading the number.
        yield piece.translate(bytes.maketrans(b"dD", b"ee"))
