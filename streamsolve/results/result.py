"""What a run returns."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.results import plotting, summary
from streamsolve.results.findings import Findings
from streamsolve.results.report import NO_REPORT


class Predicts(Protocol):
    """The engine's predictor, which reads sources and so cannot be imported here."""

    def __call__(self, data: Any, **options: Any) -> Any: ...

    def described(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Findings):
    """A solution and how far to trust it.

    With k right-hand sides, `x` and `stderr` are (n, k), and `scale` and `outlier_fraction` (k,).
    """

    _predictor: Predicts | None = None
    _reporter: Callable[[Any], Iterator[dict[str, Array]]] | None = None

    @property
    def probe(self) -> Array | None:
        """Of a refined scan: (modes, h, w), the strongest mode first."""
        return None if self._refinement is None else self._refinement.probe

    @property
    def positions(self) -> Array | None:
        """Of a refined scan: (frames, 2), each window's corner in the pixels of x."""
        return None if self._refinement is None else self._refinement.positions

    def predict(
        self, rows: Any, *, interval: float | None = None, weights: Any = None, **options: Any
    ) -> Any:
        """b for each of the rows: (m,), or (m, k) for k right-hand sides.

        Columns are matched by name, where both the fit and the rows have names. A row with a
        missing value, or with a level that the fit never saw, gives NaN.

        Args:
            rows: An array, a frame, a dict, a path, a source, or an iterable of frames or arrays.
            interval: A share, such as 0.95. The answer is then `(b, low, high)`, and so many
                clean readings lie between the two, at each row's own noise level.
            weights: For an interval, the rows' weights, unless they have the fit's column of them.
            options: For a path: `matrix`, `sheet`, `decimal`, `encoding`, `memory` and
                `progress`, as in `open`.
        """
        if self._predictor is None:
            raise StreamsolveError("This result cannot predict. Use its x.")
        return self._predictor(rows, interval=interval, weights=weights, **options)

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

    def report(self, keep: Sequence[str] | str | None = None) -> dict[str, Array]:
        """The corrupt rows and what is wrong with each, as columns; two more passes.

        They are `row`, `file`, the source's columns that `keep` names, `reason` (`outlier`,
        `missing`, `stuck` or `unreadable`), `suspect`, `measured`, `predicted` and `score`, the
        residual in noise levels. With several right-hand sides, `rhs` comes before `reason`.
        """
        pieces = list(self._report(keep))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def _report(self, keep: Any) -> Iterator[dict[str, Array]]:
        if self._reporter is None:
            raise StreamsolveError(NO_REPORT)
        return self._reporter(keep)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the convergence, the residuals, their trend and the corrupt rows; one more pass.

        Returns the Matplotlib figure, and saves it if given a `.png`, `.svg` or `.pdf` path.
        """
        return plotting.plot(self, path)

    def __repr__(self) -> str:
        return "\n".join(summary.as_lines(self))

    def _repr_html_(self) -> str:
        return summary.as_html(self)
