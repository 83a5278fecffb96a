"""Finding the system among a file's arrays."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.arrays.catalog import Catalog
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.files.inputs import folded

T = TypeVar("T")

_USUAL_NAMES = (("a", "b"), ("a", "y"), ("x", "y"))


def find_system(catalog: Catalog, matrix: str | None, rhs: str | None) -> tuple[Stored, Stored]:
    """The named arrays; for a missing name, the usual one or the only one that fits."""
    return _plain_arrays_first(_find_system, catalog, matrix, rhs)


def holds_linear_system(catalog: Catalog) -> bool:
    """Under the usual names; or a vector of `intensities`, as a single-pixel camera measures."""
    try:
        A, b = find_system(catalog, None, None)
    except StreamsolveError:
        return False
    return (_leaf(A), _leaf(b)) in _USUAL_NAMES or (_leaf(b) == "intensities" and A.rows > 1)


def _plain_arrays_first(find: Callable[..., T], catalog: Catalog, *names: str | None) -> T:
    """A stack of pictures beside a matrix and its vector is no rival of theirs."""
    named = {key_of(catalog, name) for name in names if name}
    plain = {k: a for k, a in catalog.arrays.items() if not a.is_flattened or k in named}
    if len(plain) < len(catalog.arrays):
        with suppress(StreamsolveError):
            return find(replace(catalog, arrays=plain), *names)
    return find(catalog, *names)


def _find_system(catalog: Catalog, matrix: str | None, rhs: str | None) -> tuple[Stored, Stored]:
    matrices = [find_array(catalog, matrix)] if matrix else _candidates(catalog)
    sides = [find_array(catalog, rhs)] if rhs else _candidates(catalog)
    for usual_matrix, usual_rhs in _USUAL_NAMES:
        in_folder = defaultdict(list)
        for b in sides:
            if rhs or _leaf(b) == usual_rhs:
                in_folder["" if matrix or rhs else _folder(b)].append(b)
        usual = [
            (A, b)
            for A in matrices
            # MATLAB's row vectors a and b are no system of one equation.
            if matrix or (_leaf(A) == usual_matrix and A.rows != 1)
            for b in in_folder["" if matrix or rhs else _folder(A)]
            if A is not b
        ]
        if len(usual) > 1:
            usual = [pair for pair in usual if _fits(*pair)]
        if len(usual) > 1 and (matrix or rhs):
            # anndata keeps a second X under raw/.
            usual = [(A, b) for A, b in usual if not _folder(b if matrix else A)]
        if len(usual) == 1:
            return usual[0]
    vectors = [b for b in sides if rhs or _is_vector(b)]
    fitting = ((A, b) for A in matrices if not _is_vector(A) for b in vectors if _fits(A, b))
    first, second = next(fitting, None), next(fitting, None)
    if first is not None and second is None:
        return first
    if len(catalog.arrays) == 1:
        way_out = "name the file or the column that holds b with --rhs (rhs= in Python)"
    elif all(map(_is_vector, catalog.arrays.values())) and catalog.arrays:
        way_out = "name the vectors with --columns and --rhs (columns= and rhs= in Python)"
    else:
        way_out = "name them with --matrix and --rhs (matrix= and rhs= in Python)"
    raise StreamsolveError(
        f"Cannot tell which arrays of {catalog.label} are the system; {way_out}. "
        f"{contents(catalog)}"
    )


def find_matrix(catalog: Catalog, name: str | None) -> Stored:
    """A alone, where b is not another of the file's arrays."""
    if name:
        return find_array(catalog, name)
    arrays = _candidates(catalog)
    kinds = (
        [A for A in arrays if _leaf(A) == "a"],
        [A for A in arrays if _leaf(A) == "x" and not _is_vector(A)],
        [A for A in arrays if not _is_vector(A)],
    )
    return _only(catalog, kinds, "the matrix; name it with --matrix (matrix= in Python)")


def find_rhs(catalog: Catalog, name: str | None) -> Stored:
    """b alone, in a file of its own."""
    if name:
        return find_array(catalog, name)
    arrays = _candidates(catalog)
    kinds = [b for b in arrays if _leaf(b) in ("b", "y")], [b for b in arrays if _is_vector(b)]
    return _only(catalog, kinds, "the right-hand side; name it with --rhs NAME or --rhs FILE:NAME")


def _only(catalog: Catalog, kinds: Sequence[list[Stored]], what: str) -> Stored:
    """The array that is alone of its kind, trying the likeliest kind first."""
    plain = ([array for array in kind if not array.is_flattened] for kind in kinds)
    for found in (*plain, *kinds, [a for a in _candidates(catalog) if not a.is_flattened]):
        if len(found) == 1:
            return found[0]
    raise StreamsolveError(
        f"Cannot tell which array of {catalog.label} is {what}. {contents(catalog)}"
    )


def find_array(catalog: Catalog, name: str) -> Stored:
    key = key_of(catalog, name)
    if key is None:
        raise StreamsolveError(f"{catalog.label} has no array named {name!r}. {contents(catalog)}")
    if key in catalog.left_out:
        raise StreamsolveError(f"{name} in {catalog.label} is unusable: {catalog.left_out[key]}.")
    return catalog.arrays[key]


def key_of(catalog: Catalog, name: str) -> str | None:
    """The exact name; else the only one that differs in letter case, or by lying in a group."""
    key, keys = name.strip("/"), [*catalog.arrays, *catalog.left_out]
    if key in keys:
        return key
    for alike in (
        [found for found in keys if folded(found) == folded(key)],
        [found for found in keys if folded(found).endswith(f"/{folded(key)}")],
    ):
        if len(alike) == 1:
            return alike[0]
    return None


def contents(catalog: Catalog) -> str:
    entries = [f"{name} {array.full_shape}" for name, array in catalog.arrays.items()]
    entries += [f"{name} (unusable: {reason})" for name, reason in catalog.left_out.items()]
    return (
        f"It holds: {listing(entries, 20)}. {catalog.hint}".strip()
        if entries
        else "It holds no arrays."
    )


def _candidates(catalog: Catalog) -> list[Stored]:
    return [array for array in catalog.arrays.values() if not array.is_axis]


def _leaf(array: Stored) -> str:
    return array.label.rpartition("/")[2].lower()


def _folder(array: Stored) -> str:
    return array.label.rpartition("/")[0]


def _is_vector(array: Stored) -> bool:
    return array.columns == 1 or array.rows == 1


def _fits(A: Stored, b: Stored) -> bool:
    return A is not b and not _is_vector(A) and (b.rows == A.rows or b.shape == (1, A.rows))
