"""Streams of frames, masked arrays, and arrays of more than two axes."""

import io

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import streamsolve as ss
from tests.helpers import planted, save_hdf5, save_zarr
from tests.sources.writers import assert_holds, frame_of, save_matlab73

SYSTEM = planted(300, 3)
FRAME = frame_of(SYSTEM.A, SYSTEM.b)
PARTS = [FRAME[:100], FRAME[100:].iloc[:, ::-1]]


def assert_solved(result, system=SYSTEM):
    assert result.status == "converged" and system.error(result.x) < 1e-9


@pytest.mark.parametrize(
    "stream",
    [
        lambda: PARTS,
        lambda: map(pl.from_pandas, PARTS),
        lambda: ((part.drop(columns="y"), part.y) for part in PARTS),
        lambda: ((row.drop("y"), row.y) for part in PARTS for _, row in part.iterrows()),
        lambda: ((xr.DataArray(part.drop(columns="y")), part.y) for part in PARTS),
        lambda: pd.read_csv(io.StringIO(FRAME.to_csv(index=False)), chunksize=70),
        lambda: pa.table(FRAME).to_reader(70),
    ],
)
def test_columns_are_matched_by_name(stream):
    assert_solved(result := ss.solve(stream()))
    assert result.names == ["c0", "c1", "c2"]


def test_b_is_named_and_a_garbled_chunk_keeps_its_column():
    text = FRAME.rename(columns={"y": "flow"}).astype(object)
    text.iloc[[3, 200], 1] = "ERR"
    chunks = pd.read_csv(io.StringIO(text.to_csv(index=False)), chunksize=70)
    assert_solved(ss.solve(chunks, "flow"))


def test_a_later_frame_that_lacks_a_column_or_adds_one():
    with pytest.raises(ss.StreamsolveError, match="row 100 has no column named 'c1'"):
        ss.solve(iter([FRAME[:100], FRAME[100:].rename(columns={"c1": "other"})]))
    assert_solved(result := ss.solve(iter([FRAME[:100], FRAME[100:].assign(extra=1.0)])))
    assert "extra" in " ".join(result.warnings)


def test_a_name_that_is_a_number_is_no_place_in_a_later_table(tmp_path):
    parts = [FRAME.set_axis([0, 1, 2, "y"], axis=1), FRAME.set_axis([0, 1, "z", "y"], axis=1)]
    for at, part in enumerate(parts):
        part.to_csv(tmp_path / f"{at}.csv", index=False)
    for source in (parts, tmp_path / "*.csv"):
        with pytest.raises(ss.StreamsolveError, match="no column named '2'"):
            ss.solve(source)


@pytest.mark.parametrize("where", ["A", "b"])
@pytest.mark.parametrize(
    "form", [lambda A, b: (A, b), lambda A, b: ([(A, b)],), lambda A, b: (zip(A, b, strict=True),)]
)
def test_what_lies_under_a_mask_is_not_data(where, form):
    hidden = np.arange(300) % 5 < 3
    A, b = SYSTEM.A, np.where(hidden, SYSTEM.A[:, 0], SYSTEM.A @ SYSTEM.x)
    if where == "A":
        A = np.ma.array(A, mask=np.outer(hidden, [0, 1, 0]))
    else:
        b = np.ma.array(b, mask=hidden)
    assert_solved(ss.solve(*form(A, b)))


PICTURES = planted(200, 6)


@pytest.mark.parametrize("shape", [(200, 2, 3), (200, 1, 6), (200, 6, 1), (1, 200, 6)])
def test_unit_axes_are_dropped_and_trailing_ones_flattened(shape, tmp_path):
    A, b = PICTURES.A.reshape(shape), PICTURES.b[:, None, None]
    np.savez(tmp_path / "f.npz", A=np.asfortranarray(A), b=b)
    np.savez_compressed(tmp_path / "c.npz", A=A, b=b)
    files = [save_hdf5(tmp_path / "s.h5", A, b, chunks=True), save_zarr(tmp_path / "s.zarr", A, b)]
    for path in (tmp_path / "f.npz", tmp_path / "c.npz", *files):
        assert_holds(path, PICTURES.A, PICTURES.b)
    assert_solved(ss.solve(A, b), PICTURES)
    assert_solved(ss.solve(xr.DataArray(A), xr.DataArray(b)), PICTURES)


def test_a_stream_of_pictures():
    A = PICTURES.A.reshape(200, 2, 3)
    assert_solved(ss.solve([(A[:50], PICTURES.b[:50]), (A[50:], PICTURES.b[50:])]), PICTURES)


def test_matlabs_pictures_have_the_order_of_numpys(tmp_path):
    path = save_matlab73(tmp_path / "s.mat", b=PICTURES.b)
    with h5py.File(path, "r+") as file:
        file["A"] = PICTURES.A.reshape(200, 2, 3).T
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")
    assert_holds(path, PICTURES.A, PICTURES.b)
