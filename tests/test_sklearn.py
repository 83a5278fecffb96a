import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import streamsolve as ss
from streamsolve.sklearn import RobustRegressor
from tests.helpers import planted

SYSTEM = planted(3000, 4, size=100)
X, y = SYSTEM.A, SYSTEM.b + 7


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    outcomes = check_estimator(RobustRegressor(), on_fail=None)
    assert len(outcomes) > 45
    assert not {o["check_name"]: o["exception"] for o in outcomes if o["status"] == "failed"}


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csc_array, pd.DataFrame])
def test_fit(as_matrix):
    model = RobustRegressor().fit(as_matrix(X), y)
    assert SYSTEM.error(model.coef_) < 1e-9 and model.intercept_ == pytest.approx(7)
    assert np.array_equal(model.outliers_, SYSTEM.bad) and model.status_ == "converged"
    assert np.allclose(model.predict(as_matrix(X)), X @ SYSTEM.x + 7)


def test_masked_values_and_rows_of_no_weight_are_not_data():
    hidden = np.arange(len(y)) % 5 < 3
    rival, holes = np.where(hidden, X[:, 0], y), np.outer(hidden, [0, 1, 0, 0])
    for arguments in (
        (X, np.ma.array(rival, mask=hidden)),
        (np.ma.array(X, mask=holes), rival),
        (X, rival, 1.0 - hidden),
    ):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert SYSTEM.error(RobustRegressor().fit(*arguments).coef_) < 1e-9


def test_missing_values_and_several_targets():
    holed, targets = X.copy(), np.c_[SYSTEM.b, X[:, 0]]
    holed[5, 1] = targets[6, 1] = np.nan
    model = RobustRegressor(fit_intercept=False).fit(holed, targets)
    assert np.allclose(model.coef_, [SYSTEM.x, [1, 0, 0, 0]]) and not model.intercept_.any()
    assert np.flatnonzero(model.outliers_[:, 1]).tolist() == [5, 6]


def test_in_a_pipeline_and_a_search():
    t = X[:, :1]
    curve = 1 + 2 * t[:, 0] - t[:, 0] ** 2
    pipeline = make_pipeline(
        PolynomialFeatures(include_bias=False), StandardScaler(), RobustRegressor()
    )
    search = GridSearchCV(
        pipeline, {"polynomialfeatures__degree": [1, 2]}, cv=2, scoring="neg_median_absolute_error"
    )
    search.fit(t, np.where(SYSTEM.bad, y, curve))
    assert np.allclose(search.predict(t), curve)


def test_doubts_become_warnings():
    with pytest.warns(ConvergenceWarning, match="incomplete"):
        RobustRegressor(method="rk").fit(X, y)
    with pytest.warns(UserWarning, match="unused"):
        RobustRegressor().fit(pd.DataFrame(X, columns=list("pqrs")).assign(unused=0.0), y)


def test_a_bad_setting_is_both_kinds_of_error():
    with pytest.raises(ValueError, match="memory") as raised:
        RobustRegressor(memory="lots").fit(X, y)
    assert isinstance(raised.value, ss.StreamsolveError)


def test_partial_fit_whatever_the_batches():
    model = RobustRegressor().partial_fit(X[:2], y[:2])
    assert model.status_ == "waiting" and np.isnan(model.coef_).all()
    for start in range(2, 3000, 700):
        model = pickle.loads(pickle.dumps(model)).partial_fit(
            X[start : start + 700], y[start : start + 700]
        )
    assert SYSTEM.error(model.coef_) < 1e-8 and model.intercept_ == pytest.approx(7)
    assert np.array_equal(model.outliers_, SYSTEM.bad[start:])
    assert np.array_equal(model.coef_, RobustRegressor().partial_fit(X, y).coef_)


def test_partial_fit_after_fit_keeps_the_answer_until_it_has_its_own():
    model = RobustRegressor().fit(X, y).partial_fit(X[:2], -y[:2])
    assert SYSTEM.error(model.coef_) < 1e-9
    assert SYSTEM.error(-model.partial_fit(X, -y).coef_) < 1e-8
