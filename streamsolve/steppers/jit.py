"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would delete the tests for NaN that find corrupt rows.
OPTIONS: Any = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def kernel(function: F) -> F:
    """Compile on first call, and keep the machine code on disk if anywhere is writable."""
    return _compiled(function, OPTIONS)


def exact_kernel(function: F) -> F:
    """A kernel that rounds every operation as written, with no fusing or reordering."""
    return _compiled(function, OPTIONS | {"fastmath": False})


def _compiled(function: F, options: Any) -> F:
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**options)(function))
