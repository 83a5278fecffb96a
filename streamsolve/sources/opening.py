"""From whatever the caller has to a `Source`."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays import as_stored
from streamsolve.sources.discovery import find_system
from streamsolve.sources.formats import open_catalog
from streamsolve.sources.source import Provenance, Source, StoredSource
from streamsolve.sources.stream import StreamSource, open_stream
from streamsolve.sources.views import WithIntercept


def open(
    source: str | os.PathLike[str], *, matrix: str | None = None, rhs: str | None = None
) -> Source:
    """Open a file for reading and find the system in it.

    `matrix` and `rhs` name its arrays, where the usual names and the shapes do not settle it.
    """
    location = os.fspath(source)
    catalog = open_catalog(location)
    try:
        A, b = find_system(catalog, matrix, rhs)
        recipe = {"source": str(Path(location).absolute()), "matrix": A.label, "rhs": b.label}
        unused = {name: "not chosen" for name, it in catalog.arrays.items() if it not in (A, b)}
        left_out = unused | catalog.left_out
        provenance = Provenance(location, recipe, catalog.files, [], left_out, catalog.close)
        return StoredSource(A, b, provenance).check()
    except BaseException:
        catalog.close()
        raise


def as_source(data: Any, b: Any = None) -> Source:
    """What `solve` was given, as a source. The caller closes it unless it is `data` itself."""
    is_path = isinstance(data, str | os.PathLike)
    if b is not None:
        if is_path or isinstance(data, Source):
            raise StreamsolveError("For a file, name its right-hand side: open(path, rhs=...).")
        return StoredSource(as_stored("A", data), as_stored("b", b), Provenance("A")).check()
    if isinstance(data, Source):
        return data
    if is_path:
        return open(data)
    if hasattr(data, "shape"):
        raise StreamsolveError("A matrix needs its right-hand side: solve(A, b).")
    if isinstance(data, tuple) and len(data) == 2 and hasattr(data[0], "shape"):
        return as_source(*data)
    if isinstance(data, Iterable) or callable(data):
        return open_stream(data)
    raise StreamsolveError(
        f"Cannot solve a {type(data).__name__}. Give a path, A and b, or an iterable of rows."
    )


def with_intercept(source: Source) -> Source:
    """The source with a first column of ones."""
    names = source.names or [f"x{j}" for j in range(source.shape.columns)]
    if isinstance(source, StreamSource):
        source.add_intercept()
    else:
        assert isinstance(source, StoredSource)
        source = StoredSource(WithIntercept(source.A), source.b, source.provenance)
    source.names = ["intercept", *names]
    return source
