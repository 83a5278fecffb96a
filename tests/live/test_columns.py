"""`Online` with names, an intercept and missing values, and its predictions."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamsolve as ss

X = [40, 2.5, -1.25]


def readings(rows=200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"load": rng.uniform(0, 30, rows), "ambient": rng.uniform(5, 25, rows)})
    return frame, X[0] + frame.to_numpy() @ X[1:] + 0.02 * rng.standard_normal(rows)


def fitted(**settings):
    online = ss.Online(["load", "ambient"], intercept=True, **settings)
    online.update(*readings())
    return online


FORMS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": pa.Table.from_pandas,
    "records": lambda frame: frame.to_records(index=False),
    "columns": lambda frame: frame.to_dict("list"),
    "dicts": lambda frame: frame.to_dict("records"),
    "text": lambda frame: frame.map(str).to_dict("records"),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_are_matched_by_name(form):
    frame, b = readings()
    online, rows = ss.Online(["load", "ambient"], intercept=True), frame.assign(site="a")
    rows = FORMS[form](rows[["site", "ambient", "load"]])
    online.update(rows, b)
    assert online.x.tobytes() == fitted().x.tobytes() and online.x == pytest.approx(X, abs=0.02)
    assert online.names == ["intercept", "load", "ambient"]
    assert online.predict(rows) == pytest.approx(b, abs=0.1)


def test_single_rows_may_be_dicts_series_or_nested():
    frame, b = readings()
    online = ss.Online(["meter.load", "ambient"], intercept=True)
    for i, row in frame.iterrows():
        flat = {"ambient": row.ambient, "meter.load": row.load}
        nested = {"ambient": row.ambient, "meter": {"load": row.load}}
        online.update([flat, pd.Series(flat), nested][i % 3], b[i])
    assert online.x.tobytes() == fitted().x.tobytes()


def test_a_bare_n_takes_the_first_names_that_come():
    frame, b = readings()
    online = ss.Online(2, intercept=True)
    assert online.names is None
    online.update(frame[:50], b[:50])
    online = pickle.loads(pickle.dumps(online))
    online.update(frame[["ambient", "load"]][50:], b[50:])
    assert online.x.tobytes() == fitted().x.tobytes() and online.names == fitted().names


@pytest.mark.parametrize(
    ("row", "b"),
    [
        ({"load": -200, "ambient": 9}, 30.0),
        ({"load": 3, "ambient": 9}, -200),
        ({"load": "unavailable", "ambient": 9}, 30.0),
        ({"load": 3, "ambient": "Err"}, 30.0),
        ({"load": 3, "ambient": 9}, None),
        ({"load": 3.0}, 30.0),
        ([-200.0, 9.0], 30.0),
    ],
)
def test_a_run_of_missing_readings_holds_x_and_says_why(row, b):
    online = fitted(missing=[-200, "err"])
    x = online.x
    assert all(online.update(row, b).all() for _ in range(30))
    assert np.array_equal(online.x, x) and online.status == "holding"
    assert "The last 30 readings are missing (no value for " in online.message
    online.update({"load": 10, "ambient": 20}, 40.0)
    assert online.status == "tracking"


def test_predicting_changes_nothing():
    online = fitted(missing=-200)
    before = pickle.dumps(online)
    assert online.predict({"ambient": 20, "load": 10}) == pytest.approx(40, abs=0.01)
    assert np.isnan(online.predict([[10, 20], [-200, 20]])).tolist() == [False, True]
    assert pickle.dumps(online) == before
    assert np.isnan(ss.Online(2).predict([1, 2])) and np.isnan(ss.Online(2).stderr).all()


@pytest.mark.parametrize(
    ("rows", "word"),
    [
        (pd.DataFrame({"load": [1], "outside": [2]}), "no field 'ambient'.*'load'.*'outside'"),
        ([{"load": 1}], "no field 'ambient'"),
        ({"load": "high", "ambient": 2}, "'load' is 'high', not a number.*`missing`"),
        ({"load": {"kW": 1}, "ambient": 2}, "such as 'load.kW'"),
        (pd.DataFrame([[1, 2, 3]], columns=["load", "load", "ambient"]), "two columns named"),
    ],
)
def test_rows_that_do_not_match_change_nothing(rows, word):
    online = fitted()
    before = pickle.dumps(online)
    with pytest.raises(ss.StreamsolveError, match=word):
        online.update(rows, [1.0])
    assert pickle.dumps(online) == before


@pytest.mark.parametrize(
    ("settings", "word"),
    [
        ({"n": ["a", "a"]}, "named twice"),
        ({"n": {"a", "b"}}, "no order"),
        ({"n": []}, "at least one"),
        ({"n": ["a", 2]}, "not a name"),
        ({"n": ["intercept"], "intercept": True}, "Leave one"),
        ({"n": 2, "intercept": "yes"}, "True or False"),
        ({"n": 2, "missing": [[1]]}, "numbers or words"),
    ],
)
def test_bad_names_are_refused(settings, word):
    with pytest.raises(ss.StreamsolveError, match=word):
        ss.Online(**settings)
