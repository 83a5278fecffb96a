"""Columns of labels, missing-value codes and weights, in every kind of table."""

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import streamsolve as ss
from tests.helpers import planted, save_hdf5
from tests.sources.writers import assert_holds, read_all, rows_of, warnings_of

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "p": [1.5, -200, 3, 4, 5, 6],
        "site": ["west", "east", "north, far", None, "east", "west"],
        "q": [1, 2, 3, 4, 5, 6],
        "lot": [10, 2, 2, 2, 10, -200],
        "w": [1, 2, 3, 4, 0, 6],
        "y": [1.25, 2, 3, 4, 5, 6],
    }
)


def file(name, save):
    return lambda frame, folder: (save(frame, folder / name), folder / name)[1]


def two_files(frame, folder):
    frame[:2].to_csv(folder / "1.csv", index=False)
    frame[2:].iloc[:, ::-1].to_parquet(folder / "2.parquet", index=False)
    return [folder / "1.csv", folder / "2.parquet"]


KINDS = {
    "csv": file("s.csv", lambda frame, path: frame.to_csv(path, index=False)),
    "semicolons": file("s.csv", lambda f, path: f.to_csv(path, sep=";", decimal=",", index=False)),
    "parquet": file("s.parquet", pd.DataFrame.to_parquet),
    "arrow": file("s.arrow", pd.DataFrame.to_feather),
    "json": file("s.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    "hdf5": file("s.h5", lambda frame, path: frame.to_hdf(path, key="t", format="table")),
    "two files": two_files,
    "pandas": lambda frame, _: frame,
    "categorical": lambda frame, _: frame.astype({"site": "category"}),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "pyarrow": lambda frame, _: pa.table(frame),
    "dask": lambda frame, _: dask.dataframe.from_pandas(frame, 2),
}


@pytest.mark.parametrize("kind", KINDS)
def test_all_three_together(kind, tmp_path):
    options = {"categories": ["site", "lot"], "missing": [-200], "weights": "w"}
    with ss.open(KINDS[kind](FRAME, tmp_path), **options) as source:
        assert source.names == ["p", "site=east", "site=north, far", "site=west", "q", "lot=10"]
        block = source.read([(0, 6)])
        assert "no value for site" in " ".join(source.provenance.warnings)
    assert np.isnan(block.A).any(axis=1).tolist() == [False, True, False, True, False, True]
    assert block.A[::2].tolist() == [[1.5, 0, 0, 1, 1, 1], [3, 0, 1, 0, 3, 0], [5, 1, 0, 0, 5, 1]]
    assert block.weights.tolist() == FRAME.w.tolist() and block.b[:, 0].tolist() == FRAME.y.tolist()


@pytest.mark.parametrize("kind", ["csv", "parquet", "json"])
def test_a_level_that_first_appears_in_the_last_rows(kind, tmp_path, monkeypatch):
    for size in ("text.table._MOST_CHUNK", "columnar.json_lines._CHUNK", "columnar.batches._BATCH"):
        monkeypatch.setattr(f"streamsolve.sources.formats.{size}_BYTES", 20_000)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"p": rng.normal(size=5000), "site": ["m", "z"] * 2490 + ["a"] * 20})
    frame["y"] = 2 * frame.p + frame.site.map({"a": 1, "m": 4, "z": 9})
    frame.loc[::7, "y"] = 100
    source = ss.open(KINDS[kind](frame, tmp_path), categories="site")
    result = ss.solve(source, intercept=True)
    assert (result.status, result.names) == ("converged", ["intercept", "p", "site=m", "site=z"])
    np.testing.assert_allclose(result.x, [1, 2, 3, 8], atol=1e-8)


@pytest.mark.parametrize(
    "kind",
    [
        lambda dataset, _: dataset,
        lambda dataset, _: dataset.set_coords("site"),
        file("s.zarr", lambda dataset, path: dataset.to_zarr(path, consolidated=False)),
        pytest.param(file("s.nc", xr.Dataset.to_netcdf), marks=pytest.mark.process),
    ],
)
def test_a_vector_of_text_beside_arrays(kind, tmp_path):
    frame = FRAME.dropna().reset_index(drop=True)
    dataset = xr.Dataset.from_dataframe(frame.astype({"site": object}))
    source = kind(dataset.assign(A=(("index", "k"), frame[["p", "q"]].to_numpy())), tmp_path)
    expected = rows_of(frame, columns="p,q,site,lot", categories="site,lot")
    assert_holds(source, *expected, columns="p,q,site,lot", categories="lot,site", rhs="y")
    assert_holds(source, expected[0][:, :5], frame.y, matrix="A", categories="site", rhs="y")


def test_many_levels_give_sparse_rows():
    levels = np.arange(3000) % 1000
    frame = pd.DataFrame({"id": levels, "p": np.arange(3000.0), "y": 1.0})
    with ss.open(frame, categories="id") as source:
        assert source.shape.sparse and source.names[:3] == ["id=0", "id=1", "id=2"]
        assert np.array_equal(read_all(source)[0], np.c_[np.eye(1000)[levels], frame.p])


def test_too_many_levels_are_refused_with_the_limit(monkeypatch):
    frame = pd.DataFrame({"id": np.arange(100_001), "y": 1.0})
    assert ss.open(frame, categories="id").names[-1] == "id=100000"
    monkeypatch.setattr("streamsolve.sources.design.levels.MAX_LEVELS", 1000)
    with pytest.raises(ss.StreamsolveError, match="id has more than 1,000 levels"):
        ss.open(frame, categories="id")


def test_a_run_resumes_with_its_categories_codes_and_weights(tmp_path):
    rng = np.random.default_rng(0)
    frame = FRAME.sample(3000, replace=True, random_state=0).assign(y=rng.normal(size=3000))
    path = KINDS["csv"](
        frame[["site", "w", "y"]].assign(p=rng.integers(-200, -190, 3000)), tmp_path
    )
    with ss.open(path, categories="site", missing=-200, weights="w") as source:
        unbroken = ss.solve(source, intercept=True)
        ss.solve(source, intercept=True, checkpoint=tmp_path / "c", max_rows=1000)
    resumed = ss.resume(tmp_path / "c", max_rows=None)
    assert resumed.names == unbroken.names and resumed.x.tobytes() == unbroken.x.tobytes()


def test_labels_are_kept_as_written(tmp_path):
    (path := tmp_path / "s.csv").write_text("zip,y\n007,1\n7,2\n NA ,3\n1e3,4\n")
    with ss.open(path, categories="zip") as source:
        assert source.names == ["zip=007", "zip=1e3", "zip=7", "zip=NA"]
    assert "give NA to --missing" in warnings_of(path, categories="zip")
    assert np.isnan(rows_of(path, categories="zip", missing="NA")[0][2]).any()


def test_levels_that_look_alike():
    frame = pd.DataFrame({"site": ["Su\u0308d", "S\xfcd", "east", "East."], "y": 1.0})
    with ss.open(frame, categories="site") as source:
        assert source.names == ["site=East.", "site=S\xfcd", "site=east"]
    assert "'East.' and 'east' in site" in warnings_of(frame, categories="site")


@pytest.mark.parametrize("codes", [[-999.9, "ERR"], "-999.9,ERR", ["-999.9", "ERR"]])
def test_codes_as_numbers_or_words(codes, tmp_path):
    (path := tmp_path / "s.csv").write_text("p,y\nERR,1\nERR,2\nERR,3\n-999.90,4\n5,-999.9\n6,7\n")
    assert_holds(path, [[NAN]] * 4 + [[5], [6]], [1, 2, 3, 4, NAN, 7], missing=codes)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_code_in_arrays_of_any_precision(dtype, tmp_path):
    A, b = np.array([[1, -999.9], [3, 4], [5, 6]], dtype), np.array([1, -999.9, 3], dtype)
    path = save_hdf5(tmp_path / "s.h5", A, b)
    assert_holds(path, [[1, NAN], [3, 4], [5, 6]], [1, NAN, 3], missing=-999.9)


def test_weights_by_name_from_a_file_or_as_numbers_give_the_same_bits(tmp_path):
    system, w = planted(500, 2, noise=0.1), np.random.default_rng(1).uniform(1, 9, 500)
    frame = pd.DataFrame(system.A).assign(w=w, y=system.b)
    np.save(tmp_path / "w.npy", w)
    np.savez(tmp_path / "s.npz", A=system.A, b=system.b, w=w)
    results = [
        ss.solve(system.A, system.b, weights=w),
        ss.solve(frame, weights="w"),
        ss.solve(tmp_path / "s.npz", weights="w"),
        ss.solve(ss.open(tmp_path / "s.npz", weights=tmp_path / "w.npy")),
    ]
    assert len({result.x.tobytes() for result in results}) == 1
    assert results[0].x.tobytes() != ss.solve(system.A, system.b).x.tobytes()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"categories": "place"}, "no column named 'place'"),
        ({"categories": "y", "rhs": "y"}, "cannot be in both"),
        ({"weights": "site"}, "site of the frame is unusable"),
        ({"weights": "w", "columns": "p,w"}, "both --weights and a column"),
        ({"weights": [1, 2]}, "weights must be a name"),
        ({"missing": [[1]]}, "numbers or words"),
        ({"columns": "p,site"}, "--categories"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.open(FRAME, **options)
