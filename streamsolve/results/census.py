"""Counts of a result's residuals, by size and by place, in constant memory."""

import numpy as np

from streamsolve._block import Array
from streamsolve.results.findings import Judged

BINS_PER_DECADE = 20
_DECADES = 330
"""Either side of 1: more than a double spans."""
_MOST_STRETCHES = 256
_MOST_POINTS = 5000


class Census:
    """With several right-hand sides, each one's residuals count alike."""

    def __init__(self) -> None:
        self.by_size = np.zeros((2, 2 * _DECADES * BINS_PER_DECADE), np.int64)
        """Clean, then corrupt, on a logarithmic scale."""
        self.by_place = np.zeros((2, _MOST_STRETCHES))
        """All, then corrupt, in stretches of `stretch` rows."""
        self.stretch = 1
        self.rows = self.zeros = self.not_finite = 0
        self.largest_clean = 0.0
        self.points = np.empty((0, 4))
        """A fair sample: a random key, the prediction, the residual, and 1 if that is corrupt."""
        self._rng = np.random.default_rng(0)

    def add(self, judged: Judged) -> None:
        self.rows = max(self.rows, int(judged.index[-1]) + 1)
        while self.rows > self.stretch * _MOST_STRETCHES:
            halved = self.by_place.reshape(2, -1, 2).sum(axis=2)
            self.by_place, self.stretch = np.hstack([halved, 0 * halved]), 2 * self.stretch
        places = judged.index // self.stretch
        self.by_place[0] += np.bincount(places, minlength=_MOST_STRETCHES)
        self.by_place[1] += np.bincount(places, judged.corrupt.mean(axis=1), _MOST_STRETCHES)

        size, corrupt = np.abs(judged.residual).ravel(), judged.corrupt.ravel()
        finite = np.isfinite(size)
        self.zeros += int((size == 0).sum())
        self.not_finite += int((~finite).sum())
        self.largest_clean = float(size[finite & ~corrupt].max(initial=self.largest_clean))
        for counts, group in zip(self.by_size, (~corrupt, corrupt), strict=True):
            bins = (np.log10(size[group & finite & (size > 0)]) + _DECADES) * BINS_PER_DECADE
            counts += np.bincount(bins.astype(np.int64), minlength=len(counts))

    def add_points(self, judged: Judged) -> None:
        """Of a complex b, the real parts."""
        keys = self._rng.random(judged.residual.shape)
        threshold = self.points[:, 0].max() if len(self.points) == _MOST_POINTS else 1
        drawn = (keys < threshold) & np.isfinite(judged.residual)
        residual = judged.residual[drawn].real
        new = keys[drawn], judged.b[drawn].real - residual, residual, judged.corrupt[drawn]
        points = np.vstack([self.points, np.column_stack(new)])
        self.points = points[np.argsort(points[:, 0])[:_MOST_POINTS]]

    def histogram(self, most_bins: int) -> tuple[Array, Array]:
        """The edges, as powers of ten, and both rows of counts, over the range that has any."""
        (filled,) = np.nonzero(self.by_size.sum(axis=0))
        if not len(filled):
            return np.array([-1.0, 1.0]), np.zeros((2, 1))
        first, count = int(filled[0]), int(filled[-1] - filled[0]) + 1
        merged = -(-count // most_bins)
        starts = np.arange(0, count, merged)
        counts = np.add.reduceat(self.by_size[:, first : first + count], starts, axis=1)
        edges = first + merged * np.arange(len(starts) + 1)
        return edges / BINS_PER_DECADE - _DECADES, counts
