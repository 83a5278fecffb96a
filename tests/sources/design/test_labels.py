"""A label is the same in every format, and different labels stay different."""

import json
import uuid

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import streamsolve as ss
from tests.sources.writers import assert_holds, rows_of, warnings_of

GROUP, V = np.arange(12) % 3, np.arange(12.0)
ROWS = np.c_[np.eye(3)[GROUP], V]
DAYS = pd.to_datetime(["2024-01-01", "2024-06-02", "2024-06-02 00:00:00.5"], format="ISO8601")


def frame_with(labels):
    return pd.DataFrame({"g": pd.Series(labels).take(GROUP).reset_index(drop=True), "v": V, "y": V})


def as_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        file.update({name: frame[name].to_numpy() for name in frame})


def as_json_lines(frame, path):
    path.write_text("".join(f"{json.dumps(row)}\n" for row in frame.to_dict("records")))


SAVERS = {
    "json": as_json_lines,
    "hdf5": as_hdf5,
    "netcdf": lambda frame, path: xr.Dataset(frame).to_netcdf(path),
    "fixed": lambda frame, path: frame.to_hdf(path, key="t"),
    "table": lambda frame, path: frame.to_hdf(path, key="t", format="table", nan_rep="?"),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


@pytest.mark.parametrize("first", [2**60, 2**63 + 5])
@pytest.mark.parametrize("form", SAVERS)
def test_ids_that_no_double_holds(form, first, tmp_path):
    SAVERS[form](frame_with([first, first + 1, first + 2]), path := tmp_path / "s")
    assert_holds(path, ROWS, V, columns="g,v", categories="g", rhs="y")


def test_an_unseen_long_id_is_not_its_neighbour():
    result = ss.solve(ss.open(frame_with([2**60, 5, 6]), categories="g"))
    with pytest.warns(UserWarning, match="never saw"):
        assert np.isnan(result.predict({"g": 2**60 + 1, "v": 1}))


@pytest.mark.parametrize("form", ["parquet", "hdf5"])
def test_bytes_that_are_not_utf8(form, tmp_path):
    frame = frame_with([word.encode("latin-1") for word in ("Härn", "Hörn", "Hürn")])
    SAVERS[form](frame, path := tmp_path / "s")
    names = ss.open(path, columns="g,v", categories="g", rhs="y").names
    assert names == ["g=Härn", "g=Hörn", "g=Hürn", "v"]


KINDS = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize("+02:00"),
    "durations": DAYS - DAYS[0],
    "categorical": pd.Categorical(DAYS.tz_localize("Asia/Tokyo")),
    "gap": ["a", None, "b"],
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
}


@pytest.mark.parametrize(
    ("form", "kind"),
    [("table", kind) for kind in KINDS if kind != "periods"]
    + [("fixed", kind) for kind in ("dates", "zoned", "offset", "durations")]
    + [("feather", "periods"), ("parquet", "periods")],
)
def test_a_file_gives_the_levels_of_its_frame(form, kind, tmp_path):
    SAVERS[form](frame := frame_with(KINDS[kind]), path := tmp_path / "s")
    assert ss.open(path, categories="g").names == ss.open(frame, categories="g").names
    assert_holds(path, *rows_of(frame, categories="g"), categories="g")
    assert ss.open(path).names == ["v"]


def test_uuids(tmp_path):
    ids = [uuid.UUID(int=k) for k in range(3)]
    column = pa.array([ids[k].bytes for k in GROUP], pa.binary(16))
    field = pa.field("g", column.type, metadata={"ARROW:extension:name": "arrow.uuid"})
    pq.write_table(pa.table({"v": V, "y": V}).add_column(0, field, column), tmp_path / "s")
    assert ss.open(tmp_path / "s", categories="g").names == [*(f"g={it}" for it in ids), "v"]


@pytest.mark.parametrize("form", ["feather", "parquet", "in memory"])
def test_a_categorical_of_integers_is_no_amount(form, tmp_path):
    frame = frame_with(pd.Categorical([10, 20, 30]))
    SAVERS.get(form, SAVERS["feather"])(frame, path := tmp_path / "s")
    source = path if form in SAVERS else pa.Table.from_pandas(frame)
    assert ss.open(source).names == ["v"] and "g (categories" in warnings_of(source)
    assert_holds(source, ROWS, V, categories="g")
    assert_holds(source, 10 + 10 * GROUP[:, None], V, columns="g")
