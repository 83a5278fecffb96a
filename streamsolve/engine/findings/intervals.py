"""Where a clean reading of a new row will lie."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from streamsolve._block import Array, Matrix
from streamsolve._errors import StreamsolveError
from streamsolve._state import from_tree, to_tree
from streamsolve.engine.findings.examining import CLEAN, QUANTILES, Examination, Side, noise_of
from streamsolve.steppers.base import Report
from streamsolve.steppers.robust.model import Noise

_LEAST_IN_A_TAIL = 10
"""Rows beyond a quantile, for it to be taken from the sample."""
_UNDETERMINED = 1e-14
"""Of the largest eigenvalue, with the columns scaled alike."""


def checked_coverage(interval: Any) -> float:
    if (
        isinstance(interval, bool)
        or not isinstance(interval, float | np.floating)
        or not 0 < interval < 1
    ):
        raise StreamsolveError(
            f"interval is a share between 0 and 1, such as 0.95, not {interval!r:.60}."
        )
    return float(interval)


@dataclass(frozen=True)
class Scatter:
    """Of one right-hand side: b = prediction + q · √(level² + the prediction's own variance)."""

    noise: Noise
    rows: float
    """The clean ones that were fitted."""
    spare_rows: float
    """Those beyond the unknowns."""
    quantiles: Array | None = None
    """q at `QUANTILES`, where the rows were many. Otherwise it follows Student's t."""
    root: Array | None = None
    """`|a @ root|²` is a prediction's variance. With none, each row has the mean leverage."""

    @classmethod
    def each(
        cls, report: Report, found: Examination | None, rows: int, columns: Array, width: int
    ) -> list["Scatter"]:
        """`columns` are the places of the fitted ones among the `width` entries of x."""
        scatters = []
        for k, corrupt in enumerate(report.outlier_fraction):
            clean = float(found.sums[CLEAN, k].real if found else rows * (1 - corrupt))
            side = found.sides[k] if found and found.sides else Side()
            root = _root(side.information) if len(columns) == width else None
            is_sound = root is not None and len(root) == width
            spare = max(clean - (root.shape[1] if root is not None else len(columns)), 0.0)
            quantiles = side.quantiles
            if quantiles is not None:
                # The fit has taken up some of its own rows' noise.
                quantiles = quantiles * math.sqrt(clean / spare) if 2 * spare > clean else None
            noise = noise_of(report, k).for_columns(columns)
            scatters.append(cls(noise, clean, spare, quantiles, root if is_sound else None))
        return scatters

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.noise.scale) and self.spare_rows >= 1)

    def bounds(
        self, predicted: Array, A: Matrix, weights: Array | None, coverage: float
    ) -> tuple[Array, Array]:
        """Rows with no `weights` are taken to have a typical one."""
        weights = np.full(len(predicted), self.noise.typical_weight) if weights is None else weights
        levels = self.noise.levels(predicted, A, weights)
        if self.root is None:
            errors = levels * math.sqrt(self.rows / self.spare_rows)
        else:
            errors = np.hypot(levels, np.linalg.norm(A @ self.root, axis=1))
        low, high = self._factors((1 - coverage) / 2)
        errors = np.where(np.isnan(weights), np.nan, errors)
        return predicted + low * errors, predicted + high * errors

    def _factors(self, tail: float) -> tuple[float, float]:
        t = -float(stdtrit(self.spare_rows, tail))
        if self.quantiles is None:
            return -t, t
        # Past the last quantile that the rows can tell, the tails go on as a Gaussian's.
        seen = max(tail, _LEAST_IN_A_TAIL / self.rows, QUANTILES[0])
        low, high = np.interp([seen, 1 - seen], QUANTILES, self.quantiles) * t / -ndtri(seen)
        return float(low), float(high)

    def described(self) -> dict[str, Any]:
        return dict(_plain(to_tree(self)))

    @classmethod
    def from_json(cls, facts: dict[str, Any], width: int) -> "Scatter":
        arrays = {k: np.array(v, float) for k, v in facts.items() if isinstance(v, list)}
        scatter = from_tree(cls, facts | arrays)
        # So that a damaged file fails here.
        scatter.bounds(np.zeros(1), np.zeros((1, width)), None, 0.5)
        return scatter


def _plain(tree: Any) -> Any:
    """Strict JSON has no infinity, so a limit that is infinite is left to its default."""
    if isinstance(tree, dict):
        is_lost = {k for k, v in tree.items() if isinstance(v, float) and not math.isfinite(v)}
        return {key: _plain(value) for key, value in tree.items() if key not in is_lost}
    if isinstance(tree, list):
        return list(map(_plain, tree))
    return tree.tolist() if isinstance(tree, np.ndarray) else tree


def _root(information: Array | None) -> Array | None:
    """Of its pseudo-inverse."""
    if information is None or not np.isfinite(information).all():
        return None
    sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    values, vectors = np.linalg.eigh(information / sizes / sizes[:, None])
    kept = values > _UNDETERMINED * values.max()
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None])
