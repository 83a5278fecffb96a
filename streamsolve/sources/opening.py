"""From whatever the caller has to a `Source`."""

import codecs
import os
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from streamsolve._errors import StreamsolveError
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.views import WithIntercept
from streamsolve.sources.files import locations
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.finding.across_files import open_system
from streamsolve.sources.finding.among_columns import Names, as_list
from streamsolve.sources.finding.choice import Choice, Chosen, choose
from streamsolve.sources.objects import frames
from streamsolve.sources.objects.arrays import as_stored
from streamsolve.sources.objects.iterables import StreamSource, open_stream
from streamsolve.sources.objects.operators import OperatorSource, is_operator
from streamsolve.sources.source import Provenance, Source, StoredSource

Location: TypeAlias = str | os.PathLike[str]

_DECIMAL_MARKS = {".": ".", ",": ",", "point": ".", "comma": ",", None: None}


def open(
    source: Location | Sequence[Location],
    *,
    matrix: str | None = None,
    rhs: Names | os.PathLike[str] | None = None,
    columns: Names | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Source:
    """Open a file for reading and find the system in it.

    Args:
        source: A path, a URL, a pattern or a list of them, or `"-"` for standard input.
        matrix: The array that holds A, where the usual names and the shapes do not settle it.
        rhs: The array or the columns that hold b; or another file, as `FILE` or `FILE:NAME`.
        columns: The columns of A, by name or by number from 0. By default, all that hold numbers.
        decimal: A text table's decimal mark, `"."` or `","`, where its numbers leave that open.
        encoding: A text table's encoding, if it is not Unicode or Windows-1252.
    """
    if not isinstance(decimal, str | None) or decimal not in _DECIMAL_MARKS:
        raise StreamsolveError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(matrix, str | None):
        raise StreamsolveError(f"matrix must be the name of an array, not {matrix!r:.60}.")
    if encoding is not None:
        try:
            b"a ".decode(encoding, "replace")
        except (LookupError, TypeError, ValueError):
            raise StreamsolveError(f"There is no encoding {encoding!r}; try cp1251.") from None
        encoding = codecs.lookup(encoding).name
    side = os.fspath(rhs) if isinstance(rhs, os.PathLike) else rhs
    wanted = [*as_list(side), *as_list(columns), *(n for n in (matrix, side) if isinstance(n, str))]
    reading = Reading(wanted, _DECIMAL_MARKS[decimal], encoding)
    try:
        return open_system(locations.expand(source), Choice(matrix, side, columns), reading)
    except BaseException:
        reading.resources.close()
        raise


def as_source(data: Any, b: Any = None, weights: Any = None) -> Source:
    """What `solve` was given, as a source. The caller closes it if it was given a path."""
    source = _unweighted(data, b)
    try:
        return source if weights is None else with_weights(source, _stored("weights", weights))
    except BaseException:
        if source is not data:
            source.close()
        raise


def _unweighted(data: Any, b: Any) -> Source:
    is_name = isinstance(b, str | os.PathLike)
    if locations.is_location(data) and (b is None or is_name):
        return open(data, rhs=b)
    if (b is None or is_name) and (catalog := frames.catalog_of(data)) is not None:
        return _held(choose(catalog, Choice(rhs=b)), catalog.label)
    if b is not None and is_operator(data):
        return OperatorSource(data, _stored("b", b)).check()
    if b is not None:
        if locations.is_location(data) or isinstance(data, Source):
            raise StreamsolveError("For a file, name its right-hand side: open(path, rhs=...).")
        provenance = Provenance("A", warnings=frames.alignment_warnings(data, b))
        return StoredSource(_stored("A", data), _stored("b", b), provenance).check()
    if isinstance(data, Source):
        return data
    if hasattr(data, "shape"):
        raise StreamsolveError("A matrix needs its right-hand side: solve(A, b).")
    if isinstance(data, tuple) and len(data) == 2 and hasattr(data[0], "shape"):
        return _unweighted(*data)
    if isinstance(data, Iterable) or callable(data):
        return open_stream(data)
    raise StreamsolveError(
        f"Cannot solve a {type(data).__name__}. Give a path, A and b, or an iterable of rows."
    )


def _stored(label: str, value: Any) -> Stored:
    return frames.as_stored(label, value) or as_stored(label, value)


def _held(chosen: Chosen, label: str) -> Source:
    assert chosen.A is not None and chosen.b is not None
    provenance = Provenance(label, warnings=chosen.warnings, left_out=chosen.left_out)
    return StoredSource(chosen.A, chosen.b, provenance)


def with_weights(source: Source, weights: Stored) -> Source:
    if source.shape.weighted:
        raise StreamsolveError(f"{source.provenance.label} has weights already. Give them once.")
    if isinstance(source, StreamSource):
        source.add_weights(weights)
        return source
    assert isinstance(source, StoredSource)
    return source.with_weights(weights)


def with_intercept(source: Source) -> Source:
    """The source with a first column of ones."""
    if source.shape.implicit:
        raise StreamsolveError(
            f"{source.provenance.label} is applied, not stored, so it takes no intercept. "
            "Leave that out."
        )
    names = source.names or [f"x{j}" for j in range(source.shape.columns)]
    if isinstance(source, StreamSource):
        source.add_intercept()
    else:
        assert isinstance(source, StoredSource)
        source = StoredSource(WithIntercept(source.A), source.b, source.provenance, source.weights)
    source.names = ["intercept", *names]
    return source
