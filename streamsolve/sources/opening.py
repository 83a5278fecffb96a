"""From whatever the caller has to a `Source`."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from streamsolve._errors import StreamsolveError
from streamsolve._units import parse_size
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.views import WithIntercept
from streamsolve.sources.design.anchoring import anchored
from streamsolve.sources.design.design import placeholders
from streamsolve.sources.design.indicators import indicators_of
from streamsolve.sources.design.missing import checked_missing
from streamsolve.sources.design.network import FIX, checked_fixed
from streamsolve.sources.files import locations
from streamsolve.sources.files.inputs import Reading
from streamsolve.sources.files.progress import Report, parsing_display
from streamsolve.sources.files.records import Records
from streamsolve.sources.finding.across_files import open_system, system_in
from streamsolve.sources.finding.among_columns import Names, as_list
from streamsolve.sources.finding.choice import Choice
from streamsolve.sources.finding.recall import options_of
from streamsolve.sources.formats.salvage import Chunked
from streamsolve.sources.objects import frames
from streamsolve.sources.objects.arrays import as_stored
from streamsolve.sources.objects.iterables import StreamSource, open_stream
from streamsolve.sources.objects.operators import OperatorSource, flattened, is_operator
from streamsolve.sources.source import Provenance, Source, StoredSource

_DECIMAL_MARKS = {".": ".", ",": ",", "point": ".", "comma": ",", None: None}


def open(
    source: Any,
    *,
    matrix: str | None = None,
    rhs: Names | os.PathLike[str] | None = None,
    columns: Names | None = None,
    weights: str | os.PathLike[str] | None = None,
    missing: Mapping[Any, Any] | Iterable[float | str] | float | str | None = None,
    categories: Names | None = None,
    differences: Names | None = None,
    fixed: Mapping[Any, float | Sequence[float]] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    focus: float | None = None,
    memory: str | int | None = None,
    progress: bool | Report = False,
    _known: Records | None = None,
) -> Source:
    """Open a file for reading and find the system in it.

    Args:
        source: A path, a URL, a pattern or a list of them, `"-"` for standard input, or a frame.
        matrix: The array that holds A, where the usual names and the shapes do not settle it.
        rhs: The array or the columns that hold b; or another file, as `FILE` or `FILE:NAME`.
        columns: The columns of A, by name or by number from 0. By default, all that hold numbers.
        weights: The column, array or other file that holds each row's 1 / variance.
        missing: Numbers or words that stand for a missing value, such as `[-200]`; or those of
            each column, such as `{"wave": [99]}`.
        categories: Columns of labels. Each level becomes a column, such as `site=north`.
        differences: Two columns of labels, `from` and `to`. A row measures `x[to] - x[from]`.
        fixed: Labels of `differences` whose values are known, such as `{"BM7": 102.3}`.
        sheet: A workbook's sheet, by name or by number from 0; or a frame's key in a pandas store.
        decimal: A text table's decimal mark, `"."` or `","`, where its numbers leave that open.
        encoding: A text table's encoding, if it is not Unicode or Windows-1252.
        focus: For a CXI file in the near field: the metres from the beam's focus to the sample.
        memory: A workbook may unpack to half of this. By default, 256MB.
        progress: Show on standard error how far a large table has been parsed.
    """
    side, weights = (os.fspath(n) if isinstance(n, os.PathLike) else n for n in (rhs, weights))  # type: ignore[assignment]
    for role, name in (("matrix", matrix), ("weights", weights)):
        if not isinstance(name, str | None):
            way_out = " Give numbers to solve(weights=...)." if role == "weights" else ""
            raise StreamsolveError(f"{role} must be a name, not {name!r:.60}.{way_out}")
    categories, known = categories if as_list(categories) else None, checked_fixed(fixed)
    choice = Choice(matrix, side, columns, weights, categories, differences)  # type: ignore[arg-type]
    _check_differences(choice, bool(known))
    with new_reading(choice, missing, sheet, decimal, encoding, memory, progress) as reading:
        reading.fixed, reading.focus = known, focus
        if _known and _known.columns and options_of(choice, reading) in _known.columns.asked:
            reading.known = _known
        if (catalog := frames.catalog_of(source)) is not None:
            return system_in(iter([catalog]), catalog.label, None, choice, reading)
        return open_system(locations.expand(source), choice, reading)


def _check_differences(choice: Choice, has_fixed: bool) -> None:
    flag, ends = "--differences (differences= in Python)", as_list(choice.differences)
    if choice.differences is None:
        if has_fixed:
            raise StreamsolveError(f"{FIX} needs the two columns of labels. Name them with {flag}.")
    elif len(ends) != 2 or ends[0] == ends[1] or isinstance(choice.differences, set | frozenset):
        raise StreamsolveError(
            f"{flag} takes two different columns in order, such as from,to, "
            f"not {choice.differences!r:.60}."
        )
    elif both := [name for name in ends if name in as_list(choice.categories)]:
        raise StreamsolveError(
            f"{both[0]} cannot be in both --categories and --differences. Copy the column."
        )


@contextmanager
def new_reading(
    choice: Choice,
    missing: Any = None,
    sheet: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    memory: Any = None,
    progress: bool | Report = False,
) -> Iterator[Reading]:
    """With `open`'s options checked. What it holds is closed only if the body fails."""
    if not isinstance(decimal, str | None) or decimal not in _DECIMAL_MARKS:
        raise StreamsolveError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(sheet, str | int | None):
        raise StreamsolveError(f"sheet must be a name or a number, not {sheet!r:.60}.")
    if encoding is not None:
        try:
            b"a ".decode(encoding, "replace")
        except (LookupError, TypeError, ValueError):
            raise StreamsolveError(f"There is no encoding {encoding!r}; try cp1251.") from None
        encoding = codecs.lookup(encoding).name
    names = list(vars(choice).values())
    wanted = [n for given in names for n in as_list(given)] + [
        n for n in names if isinstance(n, str)
    ]
    reading = Reading(wanted, _DECIMAL_MARKS[decimal], encoding)
    if isinstance(missing, str):
        if reading.decimal == "," and re.fullmatch(r"-?[0-9]+,[0-9]+", missing):
            raise StreamsolveError(
                f"The missing code {missing} may be one number or two. Write a decimal point, "
                "or put a space after the comma."
            )
        missing = as_list(missing)
    reading.missing, reading.categories = checked_missing(missing), choice.labelled
    reading.sheet = None if sheet is None else str(sheet)
    reading.memory = reading.memory if memory is None else parse_size(memory)
    shown = progress and not callable(progress)
    try:
        with parsing_display() if shown else nullcontext(progress) as report:
            reading.report = report if callable(report) else reading.report
            yield reading
            # A table that is decoded later has no display to report to.
            reading.report = Reading().report
    except BaseException:
        reading.resources.close()
        raise


def as_source(data: Any, b: Any = None, weights: Any = None, **options: Any) -> Source:
    """What `solve` was given, as a source. The caller closes it if it was given a path.

    The `options` are `open`'s, for a path.
    """
    name = weights if isinstance(weights, str | os.PathLike) else None
    source = _source(data, b, name, options)
    try:
        is_array = weights is not None and name is None
        return with_weights(source, stored("weights", weights)) if is_array else source
    except BaseException:
        if source is not data:
            source.close()
        raise


def _source(data: Any, b: Any, weights: Any, options: dict[str, Any]) -> Source:
    """`weights` is a name, or None."""
    is_named = b is None or isinstance(b, str | os.PathLike)
    if is_named and (locations.is_location(data) or frames.is_table(data)):
        return open(data, rhs=b, weights=weights, **options)
    if b is None and isinstance(data, tuple) and len(data) == 2 and hasattr(data[0], "shape"):
        return _source(data[0], data[1], weights, options)
    has_rows = hasattr(data, "shape") or isinstance(data, Source)
    if is_named and not has_rows and (isinstance(data, Iterable) or callable(data)):
        return open_stream(data, Choice(rhs=b, weights=weights))
    if b is not None and (locations.is_location(data) or isinstance(data, Source)):
        raise StreamsolveError("For a file, name its right-hand side: open(path, rhs=...).")
    if weights is not None:
        raise StreamsolveError(
            f"Weights by name, such as {weights!r}, go with b by name: solve(table, 'y', "
            "weights='w'), or open(path, weights='w'). Otherwise give their numbers."
        )
    if b is not None and is_operator(data):
        return OperatorSource(data, stored("b", flattened(data, b))).check()
    if b is not None:
        provenance = Provenance("A", warnings=frames.alignment_warnings(data, b))
        source = StoredSource(stored("A", data), stored("b", b), provenance)
        for array in source.A, source.b:
            if isinstance(array, Chunked):
                array.losses = provenance.losses.of("")
        provenance.losses.limit_to_share_of(source.rows)
        return source.check()
    if isinstance(data, Source):
        return data
    if has_rows:
        raise StreamsolveError("A matrix needs its right-hand side: solve(A, b).")
    raise StreamsolveError(
        f"Cannot solve a {type(data).__name__}. Give a path, A and b, or an iterable of rows."
    )


def stored(label: str, value: Any) -> Stored:
    return frames.as_stored(label, value) or as_stored(label, value)


def with_weights(source: Source, weights: Stored) -> Source:
    if source.shape.weighted:
        raise StreamsolveError(f"{source.provenance.label} has weights already. Give them once.")
    if isinstance(source, StreamSource):
        source.add_weights(weights)
        return source
    assert isinstance(source, StoredSource)
    source = source.with_weights(weights)
    edges = (A := indicators_of(source)) and A.edges
    # Rows of weight 0 connect nothing.
    return anchored(source, edges.network.fixed) if edges else source


def with_intercept(source: Source) -> Source:
    """The source with a first column of ones."""
    if source.shape.implicit:
        raise StreamsolveError(
            f"{source.provenance.label} is applied, not stored, so it takes no intercept. "
            "Leave that out."
        )
    names = source.names or placeholders(source.shape.columns)
    if isinstance(source, StreamSource):
        source.add_intercept()
    else:
        assert isinstance(source, StoredSource)
        A = source.A.beside_intercept()
        names = names if A is source.A else A.names or []
        source = StoredSource(WithIntercept(A), source.b, source.provenance, source.weights)
    source.names = ["intercept", *names]
    return source
