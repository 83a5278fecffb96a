"""What a run returns."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.results import plotting, summary
from streamsolve.results.findings import Findings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Findings):
    """A solution and how far to trust it.

    With k right-hand sides, `x` and `stderr` are (n, k), and `scale` and `outlier_fraction` (k,).
    """

    def outliers(self) -> Any:
        """The corrupt rows' indices, ascending from 0, found by one more pass over the source.

        With several right-hand sides, a list of one such array for each.
        """
        count = self._shape.rhs_count
        found: list[list[Array]] = [[] for _ in range(count)]
        for rows in self._judged():
            for k, pieces in enumerate(found):
                pieces.append(rows.index[rows.corrupt[:, k]])
        indices = [np.concatenate([np.empty(0, np.int64), *pieces]) for pieces in found]
        return indices[0] if count == 1 else indices

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the convergence, the residuals and where the corrupt rows lie; one more pass.

        Returns the Matplotlib figure, and saves it if given a `.png`, `.svg` or `.pdf` path.
        """
        return plotting.plot(self, path)

    def __repr__(self) -> str:
        return "\n".join(summary.as_lines(self))

    def _repr_html_(self) -> str:
        return summary.as_html(self)
