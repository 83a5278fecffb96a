"""`Result.predict`."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import streamsolve as ss
from tests.helpers import planted
from tests.sources.design.test_categories import KINDS
from tests.sources.writers import WRITERS

NAN = np.nan
OFFSETS = {"east": 0, "north": 5, "west": -2}


def table(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"p": rng.uniform(1, 9, rows).round(2), "q": rng.integers(0, 9, rows)})
    frame.insert(1, "site", np.resize(list(OFFSETS), rows))
    return frame.assign(y=7 + 2 * frame.p - frame.q + frame.site.map(OFFSETS))


NEW = table(9, 1)


@pytest.fixture(scope="module", params=[True, False], ids=["intercept", "no intercept"])
def fit(request):
    source = ss.open(table(200, 0), categories="site", missing=[-200])
    return ss.solve(source, intercept=request.param)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_are_matched_by_name(fit, kind, tmp_path):
    # Without the first level, which a new encoding would take for another.
    new = NEW[NEW.site != "east"].reset_index(drop=True)
    rows = KINDS[kind](new[["q", "site", "p"]].assign(note="x", other=1.5), tmp_path)
    np.testing.assert_allclose(fit.predict(rows), new.y)


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame[["p", "site", "q"]].to_numpy(),
        lambda frame: frame[["p", "site", "q"]].to_numpy().tolist(),
        lambda frame: iter([frame[:4], frame[4:].iloc[:, ::-1]]),
        lambda frame: [frame[:4], frame[4:]],
        lambda frame: pa.table(frame).to_reader(4),
        lambda frame: ss.open(frame, categories="site"),
    ],
)
def test_what_python_holds(fit, form):
    np.testing.assert_allclose(fit.predict(form(NEW)), NEW.y)


def test_one_row(fit, tmp_path):
    (tmp_path / "one.csv").write_text("site,q,p\nwest,1,3\n")
    for row in ({"site": "west", "p": 3, "q": 1}, [3, "west", 1], tmp_path / "one.csv"):
        assert fit.predict(row) == pytest.approx([10])
    assert fit.predict(NEW.iloc[2]) == pytest.approx([NEW.y[2]])
    assert fit.predict(NEW[:0]).shape == (0,)


def test_an_open_file_is_read_with_the_fits_levels(fit, tmp_path):
    with ss.open(KINDS["csv"](NEW[1:3], tmp_path), categories="site") as source:
        np.testing.assert_allclose(fit.predict(source), NEW.y[1:3])


@pytest.mark.parametrize("kind", ["csv", "parquet", "json", "pandas"])
def test_an_unseen_level_and_missing_values_give_nan(fit, kind, tmp_path):
    new = pd.DataFrame({"p": [1, 1, -200, NAN, 1], "q": 1, "site": ["south", *["east"] * 3, None]})
    with pytest.warns(UserWarning) as caught:
        found = fit.predict(KINDS[kind](new, tmp_path))
    np.testing.assert_allclose(found, [NAN, 8, NAN, NAN, NAN])
    assert any("never saw: south" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ["csv", "parquet", "json", "pandas"])
@pytest.mark.parametrize("column", ["q", "site"])
def test_a_missing_column_is_an_error(fit, kind, column, tmp_path):
    with pytest.raises(ss.StreamsolveError, match=f"no column named '{column}'"):
        fit.predict(KINDS[kind](NEW.drop(columns=column), tmp_path))


def test_a_labelled_array_is_matched_by_name():
    frame = NEW[["p", "q"]].assign(y=NEW.p + 2 * NEW.q)
    np.testing.assert_allclose(ss.solve(frame).predict(xr.DataArray(frame[["q", "p"]])), frame.y)


def test_names_that_are_numbers_are_not_places():
    frame = pd.DataFrame(planted(100, 3).A).assign(y=lambda f: f[0] + 2 * f[1] + 3 * f[2])
    result = ss.solve(frame)
    np.testing.assert_allclose(result.predict(frame[[2, 0, 1]]), frame.y)
    with pytest.raises(ss.StreamsolveError, match="no column named '2'"):
        result.predict(frame[[0, 1, "y"]])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_predicts_its_own_rows(name, tmp_path):
    system = planted(60, 3, bad=0)
    options = WRITERS[name](tmp_path, system.A, system.b + 1)
    result = ss.solve(ss.open(**options), intercept=True)
    np.testing.assert_allclose(result.predict(options["source"]), system.b + 1)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame, pl.DataFrame])
def test_a_fit_without_names_goes_by_position(form):
    system = planted(100, 3, bad=0)
    both = np.c_[system.b + 1, 2 * system.b]
    result = ss.solve(system.A, both, intercept=True)
    np.testing.assert_allclose(result.predict(form(system.A)), both)
    with pytest.raises(ss.StreamsolveError, match=r"2 columns, but the fit has 3.*intercept"):
        result.predict(form(system.A[:, :2]))


def test_a_results_json_holds_the_model(fit):
    from streamsolve.results.export import as_json

    assert json.loads(json.dumps(as_json(fit)))["model"]["levels"] == {"site": list(OFFSETS)}
