"""What a run returns."""

import os
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.results import plotting, summary
from streamsolve.results.findings import Findings


class Predicts(Protocol):
    """The engine's predictor, which reads sources and so cannot be imported here."""

    def __call__(self, data: Any, **options: Any) -> Array: ...

    def described(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Findings):
    """A solution and how far to trust it.

    With k right-hand sides, `x` and `stderr` are (n, k), and `scale` and `outlier_fraction` (k,).
    """

    _predictor: Predicts | None = None

    @property
    def probe(self) -> Array | None:
        """Of a refined scan: (modes, h, w), the strongest mode first."""
        return None if self._refinement is None else self._refinement.probe

    @property
    def positions(self) -> Array | None:
        """Of a refined scan: (frames, 2), each window's corner in the pixels of x."""
        return None if self._refinement is None else self._refinement.positions

    def predict(self, rows: Any, **options: Any) -> Array:
        """b for each of the rows: (m,), or (m, k) for k right-hand sides.

        Columns are matched by name, where both the fit and the rows have names. A row with a
        missing value, or with a level that the fit never saw, gives NaN.

        Args:
            rows: An array, a frame, a dict, a path, a source, or an iterable of frames or arrays.
            options: For a path: `matrix`, `sheet`, `decimal`, `encoding`, `memory` and
                `progress`, as in `open`.
        """
        if self._predictor is None:
            raise StreamsolveError("This result cannot predict. Use its x.")
        return self._predictor(rows, **options)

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
