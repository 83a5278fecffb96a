"""streamsolve as a scikit-learn estimator."""

import numbers
import warnings
from typing import Any, Self

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, require
from streamsolve.engine.solve import DEFAULT_MEMORY, solve
from streamsolve.live.online import Online
from streamsolve.results.findings import Status
from streamsolve.sources.arrays.sliceable import unmasked
from streamsolve.sources.arrays.views import prepend_ones
from streamsolve.sources.objects.arrays import as_stored, is_instance
from streamsolve.sources.source import Provenance, StoredSource
from streamsolve.steppers.base import Method
from streamsolve.steppers.table import DEFAULT_METHOD

require("sklearn", "sklearn", "streamsolve.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils import assert_all_finite, check_consistent_length, check_random_state  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["RobustRegressor"]

_FLOATS = (np.float64, np.float32, np.float16)
_X_RULES = {"accept_sparse": "csr", "dtype": _FLOATS, "ensure_all_finite": False}
_Y_RULES = {"ensure_2d": False, "dtype": _FLOATS, "ensure_all_finite": False}


class _BadInput(StreamsolveError, ValueError):
    """scikit-learn's tools expect a `ValueError`."""


def _unmasked(values: Any) -> Any:
    """scikit-learn's checks would drop a mask, and keep whatever lies under it."""
    if is_instance(values, "netCDF4", "Variable"):
        values = values[:]
    return unmasked(values) if np.ma.isMaskedArray(values) or isinstance(values, list) else values


def _checked_weights(given: Any, rows: int) -> Array:
    given = np.full(rows, given) if isinstance(given, numbers.Real) else _unmasked(given)
    weights = check_array(given, input_name="sample_weight", **_Y_RULES)
    if weights.shape != (rows,):
        raise _BadInput(f"sample_weight has shape {weights.shape}, but X has {rows:,} rows.")
    if not weights.any():
        raise _BadInput("Every sample weight is zero, which drops every row.")
    return np.asarray(weights)


class RobustRegressor(RegressorMixin, BaseEstimator):
    """Linear regression that finds corrupt rows and ignores them, with nothing to tune.

    A row with NaN or infinity is corrupt. `fit` gives a `ConvergenceWarning` unless it converged.

    Args:
        fit_intercept: Whether to fit a constant term.
        method: A linear method's name, or its settings, such as `QuantileRK(quantile=0.5)`.
        memory: For `fit`: the budget beyond X itself.
        max_time: For `fit`: stop after this long, such as `"10m"`.
        half_life: For `partial_fit`: after this many rows, a row counts half.
        random_state: Fixes the order in which rows are read.

    Attributes:
        coef_: (n_features,), or (n_targets, n_features).
        intercept_: A number, or (n_targets,).
        outliers_: True for each corrupt row of the last call; shaped like its y.
        scale_: The clean rows' noise level.
        status_: The `status` of the `Result`, or after `partial_fit` of the `Online` solver.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        method: str | Method = DEFAULT_METHOD,
        memory: str | int = DEFAULT_MEMORY,
        max_time: str | float | None = None,
        half_life: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.method = method
        self.memory = memory
        self.max_time = max_time
        self.half_life = half_life
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is each row's 1 / variance, up to a constant. 0 drops a row."""
        X, y = self._checked(X, y, reset=True)
        weights = None if sample_weight is None else _checked_weights(sample_weight, len(y))
        if not np.isfinite(y).any():
            assert_all_finite(y, input_name="y")
        try:
            source = StoredSource(as_stored("X", X), as_stored("y", y), Provenance("X")).check()
            if hasattr(self, "feature_names_in_"):
                source.names = list(self.feature_names_in_)
            result = solve(
                source,
                weights=weights,
                method=self.method,
                memory=self.memory,
                seed=self._seed(),
                max_time=self.max_time,
                intercept=self.fit_intercept,
            )
        except StreamsolveError as error:
            raise _BadInput(str(error)) from error
        corrupt = np.concatenate([judged.corrupt for judged in result._judged()])
        self._solvers: list[Online] = []
        self._keep(result.x.reshape(len(result.x), -1).T, corrupt, np.ravel(result.scale), y)
        self.status_ = result.status.value
        if result.status is not Status.CONVERGED:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
        for warning in result.warnings:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Take more rows, in constant memory. `coef_` is NaN until there have been enough.

        After `fit` it starts a new estimate, and the old one stands until that is ready.
        """
        fitted = hasattr(self, "coef_")
        X, y = self._checked(X, y, reset=not fitted)
        targets = y.reshape(len(y), -1).T
        if fitted and len(targets) != len(np.atleast_2d(self.coef_)):
            raise _BadInput(f"y has {len(targets)} targets, but earlier calls had another number.")
        rows = prepend_ones(X) if self.fit_intercept else X
        try:
            solvers = getattr(self, "_solvers", None) or [
                Online(rows.shape[1], self.method, self.half_life, self._seed()) for _ in targets
            ]
            flags = [one.update(rows, b[:, None]) for one, b in zip(solvers, targets, strict=True)]
        except StreamsolveError as error:
            raise _BadInput(str(error)) from error
        self._solvers, x = solvers, np.array([solver.x for solver in solvers])
        statuses = [solver.status for solver in solvers]
        self.status_ = next((status for status in statuses if status != "tracking"), "tracking")
        if fitted and "waiting" in statuses:
            self.outliers_ = np.transpose(flags).reshape(y.shape)
        else:
            self._keep(x, np.transpose(flags), np.array([one.scale for one in solvers]), y)
        return self

    def predict(self, X: Any) -> Array:
        """NaN for a row that holds NaN."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, _unmasked(X), reset=False, **_X_RULES)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def _checked(self, X: Any, y: Any, reset: bool) -> tuple[Any, Array]:
        X, y = _unmasked(X), _unmasked(y)
        X, y = validate_data(self, X, y, reset=reset, validate_separately=(_X_RULES, _Y_RULES))
        check_consistent_length(X, y)
        return X, y

    def _keep(self, x: Array, corrupt: Array, scale: Array, y: Array) -> None:
        """`x` has a row for each target."""
        intercept = x[:, 0] if self.fit_intercept else np.zeros(len(x))
        coef = x[:, 1:] if self.fit_intercept else x
        which = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_, self.scale_ = coef[which], intercept[which], scale[which]
        self.outliers_ = corrupt.reshape(y.shape)

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.target_tags.multi_output = True
        return tags
