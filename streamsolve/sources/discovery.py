"""Finding the system among a file's arrays."""

from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.stored import Catalog, Stored

_USUAL_NAMES = (("a", "b"), ("a", "y"), ("x", "y"))


def find_system(catalog: Catalog, matrix: str | None, rhs: str | None) -> tuple[Stored, Stored]:
    """The named arrays; for a missing name, the usual one or the only one that fits."""
    arrays = list(catalog.arrays.values())
    matrices = [find_array(catalog, matrix)] if matrix else arrays
    sides = [find_array(catalog, rhs)] if rhs else arrays
    pairs = [(A, b) for A in matrices for b in sides if A is not b]
    for usual_matrix, usual_rhs in _USUAL_NAMES:
        usual = [
            (A, b)
            for A, b in pairs
            if (matrix or _leaf(A) == usual_matrix)
            and (rhs or _leaf(b) == usual_rhs)
            and (matrix or rhs or _folder(A) == _folder(b))
        ]
        if len(usual) > 1:
            usual = [pair for pair in usual if _fits(*pair)]
        if len(usual) == 1:
            return usual[0]
    fitting = [(A, b) for A, b in pairs if _fits(A, b) and (rhs or _is_vector(b))]
    if len(fitting) == 1:
        return fitting[0]
    raise StreamsolveError(
        f"Cannot tell which arrays of {catalog.label} are the system; name them with "
        f"--matrix and --rhs (matrix= and rhs= in Python). {contents(catalog)}"
    )


def find_array(catalog: Catalog, name: str) -> Stored:
    """By its exact name, else by the only name that differs in letter case."""
    key = name.strip("/")
    alike = [found for found in catalog.arrays if found.lower() == key.lower()]
    if key in catalog.arrays or len(alike) == 1:
        return catalog.arrays[key if key in catalog.arrays else alike[0]]
    if key in catalog.left_out:
        raise StreamsolveError(f"{name} in {catalog.label} is unusable: {catalog.left_out[key]}.")
    raise StreamsolveError(f"{catalog.label} has no array named {name!r}. {contents(catalog)}")


def contents(catalog: Catalog) -> str:
    entries = [f"{name} {array.shape}" for name, array in catalog.arrays.items()]
    entries += [f"{name} (unusable: {reason})" for name, reason in catalog.left_out.items()]
    return f"It holds: {listing(entries, 20)}." if entries else "It holds no arrays."


def _leaf(array: Stored) -> str:
    return array.label.rpartition("/")[2].lower()


def _folder(array: Stored) -> str:
    return array.label.rpartition("/")[0]


def _is_vector(array: Stored) -> bool:
    return array.columns == 1 or array.rows == 1


def _fits(A: Stored, b: Stored) -> bool:
    return not _is_vector(A) and (b.rows == A.rows or b.shape == (1, A.rows))
