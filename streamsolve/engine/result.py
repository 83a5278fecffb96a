"""What a run returns."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from streamsolve._block import Array


class Status(StrEnum):
    CONVERGED = "converged"
    INCOMPLETE = "incomplete"
    """A limit, an interrupt, a stall or the stream's end came first."""
    UNRELIABLE = "unreliable"
    """The run diverged, or the data support no single answer."""


@dataclass(frozen=True)
class Judged:
    """Consecutive rows at the final x. The last two arrays have a column per right-hand side."""

    index: Array
    residual: Array
    corrupt: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A solution and how far to trust it.

    With k right-hand sides, `x` and `stderr` are (n, k), and `scale` and `outlier_fraction` (k,).
    """

    x: Array
    names: list[str] | None
    """Of the columns, where the source names them or there is an intercept, which comes first."""
    status: Status
    message: str
    warnings: list[str]
    rows_read: int
    seconds: float
    history: Array
    """At most 512 pairs of rows read and the residual then."""
    scale: Any
    """The clean rows' noise level, in the units of b."""
    outlier_fraction: Any
    stderr: Array | None
    _judged: Callable[[], Iterator[Judged]]

    def outliers(self) -> Any:
        """The corrupt rows' indices, ascending from 0, found by one more pass over the source.

        With several right-hand sides, a list of one such array for each.
        """
        count = 1 if self.x.ndim == 1 else self.x.shape[1]
        found: list[list[Array]] = [[] for _ in range(count)]
        for rows in self._judged():
            for k, pieces in enumerate(found):
                pieces.append(rows.index[rows.corrupt[:, k]])
        indices = [np.concatenate([np.empty(0, np.int64), *pieces]) for pieces in found]
        return indices[0] if self.x.ndim == 1 else indices

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the convergence, the residuals and where the corrupt rows lie; one more pass.

        Returns the Matplotlib figure, and saves it if given a `.png`, `.svg` or `.pdf` path.
        """
        from streamsolve.engine.plotting import plot

        return plot(self, path)

    def __repr__(self) -> str:
        from streamsolve.engine.summary import as_lines

        return "\n".join(as_lines(self))

    def _repr_html_(self) -> str:
        from streamsolve.engine.summary import as_html

        return as_html(self)


def squeezed(values: Array) -> Any:
    """Without the last axis, which counts right-hand sides, if there is only one."""
    if values.shape[-1] > 1:
        return values
    return values[:, 0] if values.ndim == 2 else values.item()
