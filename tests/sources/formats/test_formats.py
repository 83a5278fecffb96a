"""Every format gives the same rows, and so the same answer."""

import gzip
import json
import os
import pickle
import re

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from scipy import sparse

import streamsolve as ss
from tests.helpers import planted, save_hdf5, save_zarr
from tests.sources.writers import WRITERS, assert_holds, rows_of, save_matlab73, warnings_of

SYSTEM = planted(300, 3)
A, b = SYSTEM.A, SYSTEM.b


def open_files():
    return len(os.listdir("/dev/fd"))  # noqa: PTH208


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_answer_and_again_from_the_recipe(name, tmp_path, monkeypatch):
    options = WRITERS[name](tmp_path, A, b)
    monkeypatch.chdir(tmp_path)
    with ss.open(**{key: path.name for key, path in options.items()}) as source:
        result = ss.solve(source, method="quantile-rk")
        recipe = json.loads(json.dumps(source.provenance.recipe))
        assert set(options.values()) <= set(source.provenance.files)
    assert result.status == "converged" and not source.provenance.warnings
    assert SYSTEM.error(result.x) < 1e-9

    monkeypatch.chdir("/")
    before = open_files()
    assert_holds(recipe.pop("source"), A, b, **recipe)
    assert np.array_equal(result.outliers(), np.flatnonzero(SYSTEM.bad))
    assert open_files() <= before + (name == "netcdf3")


@pytest.mark.parametrize("name", ["hdf5", "zarr3", "npy", "npy-fortran", "npz", "matlab5"])
@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "i8", "f4", ">f8", "c8", ">c16"])
def test_every_type_and_byte_order(name, dtype, tmp_path):
    values = np.abs(20 * A) + (1j * A if "c" in dtype else 0)
    stored = (values > 10 if dtype == "?" else values).astype(dtype)
    options = WRITERS[name](tmp_path, stored, b)
    assert_holds(options.pop("source"), stored, b, **options)


@pytest.mark.parametrize("name", ["hdf5", "zarr3", "npy", "matlab5", "parquet", "npy-records"])
def test_single_precision_is_known(name, tmp_path):
    with ss.open(**WRITERS[name](tmp_path, A.astype("f4"), b)) as source:
        assert source.shape.precision == np.finfo("f4").eps


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array])
def test_complex_matlab(as_matrix, tmp_path):
    Z, z = A + 1j * A[::-1], b * 1j
    assert_holds(save_matlab73(tmp_path / "new.mat", A=as_matrix(Z), b=z), Z, z)
    scipy.io.savemat(tmp_path / "old.mat", {"A": as_matrix(Z), "b": z, "note": "text"})
    assert_holds(tmp_path / "old.mat", Z, z)


def test_the_content_decides_and_not_the_name(tmp_path):
    save_hdf5(tmp_path / "s.csv", A, b)
    assert_holds(tmp_path / "s.csv", A, b)
    (tmp_path / "s.bin").write_bytes(gzip.compress((tmp_path / "s.csv").read_bytes()))
    assert_holds(tmp_path / "s.bin", A, b)
    np.savetxt(tmp_path / "ascii.mat", np.c_[A, b])
    assert_holds(tmp_path / "ascii.mat", A, b, rhs=-1)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_npy_version_3_has_names_in_utf8(tmp_path):
    records = np.array([(1, 2, 3)], [("温度", "f8"), ("Δp é", "f8"), ("y", "f8")])
    np.save(tmp_path / "s.npy", records)
    np.savez_compressed(tmp_path / "s.npz", records)
    for name in ("s.npy", "s.npz"):
        with ss.open(tmp_path / name) as source:
            assert source.names == ["温度", "Δp é"]


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "s.npy", np.array([Trap()]))
    np.savez(tmp_path / "s.npz", A=np.array([[Trap()]]), b=b)
    (tmp_path / "s.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("s.npy", "s.npz", "s.pkl"):
        with pytest.raises(ss.StreamsolveError, match="pickle"):
            ss.open(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_other_formats_are_named(tmp_path):
    (tmp_path / "s.db").write_bytes(b"SQLite format 3\0" + bytes(100))
    with pytest.raises(ss.StreamsolveError, match="Export the table as CSV"):
        ss.open(tmp_path / "s.db")
    A.tofile(tmp_path / "s.bin")
    with pytest.raises(ss.StreamsolveError, match="no format that streamsolve reads"):
        ss.open(tmp_path / "s.bin")


@pytest.mark.parametrize(
    ("name", "way_out"), [("matlab5", "-v7.3"), ("mtx", "numpy.save"), ("hdf5-csc", "CSR")]
)
def test_what_cannot_be_streamed_meets_the_budget_before_it_is_loaded(name, way_out, tmp_path):
    with ss.open(**WRITERS[name](tmp_path, A, b)) as source:
        assert way_out in source.A.whole_because
        with pytest.raises(ss.StreamsolveError, match="memory"):
            ss.solve(source, memory="10kB")
        assert "_whole" not in vars(source.A)


def test_parquet_nulls_text_and_a_frames_index(tmp_path):
    frame = pd.DataFrame(
        {
            "site": ["a", "b", "c"],
            "count": pd.array([1, None, 3], "Int64"),
            "on": [True, False, True],
            "when": pd.date_range("2024", periods=3),
            "Y": [0.5, 1.5, 2.5],
        },
        index=[7, 3, 9],
    )
    frame.to_parquet(path := tmp_path / "s.parquet")
    assert_holds(path, [[1, 1], [np.nan, 0], [3, 1]], [0.5, 1.5, 2.5])
    said = warnings_of(path)
    assert all(words in said for words in ("1 in count", "row 1", "site", "when", "index"))


def test_parquet_with_a_column_of_vectors(tmp_path):
    vectors = [[1.0, 2.0], [3.0], None, [5.0, 6.0]]
    pq.write_table(pa.table({"f": vectors, "y": [1, 2, 3, 4]}), path := tmp_path / "s.parquet")
    assert_holds(path, [[1, 2], [np.nan] * 2, [np.nan] * 2, [5, 6]], [1, 2, 3, 4])
    assert ss.open(path).names == ["f[0]", "f[1]"]


def test_parquet_with_large_row_groups_is_decoded_in_panels(tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.formats.columnar.parquet._DECODER_BYTES", 3360)
    assert_holds(WRITERS["parquet"](tmp_path, A, b)["source"], A, b)


@pytest.mark.parametrize("zarr_format", [None, 2, 3])
def test_packed_values_are_masked_and_then_scaled(zarr_format, tmp_path):
    import xarray as xr

    packed = np.array([[0, 10], [-999, 20], [30, -1]], "i2")
    expected = [[5, 10], [np.nan, 15], [20, 4.5]]
    target = np.array([1, np.nan, 3])
    if zarr_format is None:
        with h5py.File(path := tmp_path / "s.nc", "w") as file:
            file["A"], file["b"] = packed, np.array([1, -999.9, 3], "f4")
            file["A"].attrs.update(_FillValue=[-999], scale_factor=[0.5], add_offset=5.0)
            file["b"].attrs["missing_value"] = -999.9
    else:
        encoding = {
            "A": {"dtype": "i2", "_FillValue": -999, "scale_factor": 0.5, "add_offset": 5.0},
            "b": {"_FillValue": -999.9},
        }
        data = xr.Dataset({"A": (("t", "s"), np.array(expected)), "b": ("t", target)})
        data.to_zarr(
            path := tmp_path / "s", encoding=encoding, zarr_format=zarr_format, consolidated=False
        )
    assert_holds(path, expected, target)


def test_unsigned_bytes_in_a_row_vector(tmp_path):
    with h5py.File(path := tmp_path / "s.nc", "w") as file:
        file["A"], file["b"] = A[:3], np.array([[-2, 3, -1]], "i1")
        file["b"].attrs.update(_Unsigned=np.bytes_("true"), _FillValue=np.int8(-1))
    assert_holds(path, A[:3], [254, 3, np.nan])


def test_names_of_columns(tmp_path):
    assert ss.open(**WRITERS["xarray-zarr"](tmp_path, A, b)).names == ["c0", "c1", "c2"]
    with h5py.File(save_hdf5(tmp_path / "s.h5", A, b), "r+") as file:
        file["A"].attrs["columns"] = ["p", "q", "r"]
    assert ss.solve(tmp_path / "s.h5", method="rk", max_rows=9).names == ["p", "q", "r"]
    path = save_zarr(tmp_path / "t.zarr", A, b, attributes={"columns": ["p", "q", "r"]})
    assert_holds(path, A[:, [2, 0]], b, columns="R,p")


def test_matlabs_own_files(public_data):
    folder = public_data / "matlab"
    for name in ("array.mat", "array_v7.mat"):
        assert_holds(folder / name, [[1, 3], [4, 2]], [1, 2], matrix="a2x2", rhs="a1x2")
        with pytest.raises(ss.StreamsolveError, match=r"a2x2 \(2, 2\).*empty \(unusable: empty"):
            ss.open(folder / name)
    assert_holds(
        folder / "sparse.mat",
        np.eye(20),
        np.zeros((20, 20)),
        matrix="sparse_eye",
        rhs="sparse_zeros",
    )
    real, both = rows_of(folder / "sparse.mat", matrix="sparse_random", rhs="sparse_complex")
    assert np.array_equal(real, [[0, 6, 0], [8, 0, 1], [0, 0, 9]])
    assert np.array_equal(both, real * (1 + 1j))
    with h5py.File(folder / "partial.mat") as file:
        first, second = file["var1"][:].T, file["var2"][:].T
    assert_holds(folder / "partial.mat", first, second, matrix="var1", rhs="var2")
    for name, held in {"struct": "s/b", "complex": r"\(1, 7\)", "logical": "logical_mat"}.items():
        with pytest.raises(ss.StreamsolveError, match=f"It holds.*{held}"):
            ss.open(folder / f"{name}.mat")


def test_anndatas_own_files(public_data):
    folder = public_data / "anndata"
    for name in ("adata_v0.7.8.h5ad", "adata_v0.7.8.zarr.zip"):
        with ss.open(folder / name, rhs="obs/float64") as source:
            assert source.shape.sparse and source.A.shape == (30, 20) and len(source.names) == 20
    with h5py.File(folder / "adata_v0.7.8.h5ad") as file:
        X = sparse.csr_array(
            tuple(file["X"][part][:] for part in ("data", "indices", "indptr")), (30, 20)
        )
        assert_holds(file.filename, X.toarray(), file["obs/float64"][:], rhs="obs/float64")
    with pytest.raises(ss.StreamsolveError, match="It holds: obs/_index"):
        ss.open(folder / "adata_v0.11.4.h5ad")


def test_the_harwell_boeing_files(public_data):
    matrix, rhs = (public_data / "matrix-market" / f"well1850{end}.mtx.gz" for end in ("", "_rhs1"))
    A, b = (scipy.io.mmread(path, spmatrix=False) for path in (matrix, rhs))
    assert_holds(matrix, A.toarray(), b[:, 0], rhs=rhs)
    with pytest.raises(ss.StreamsolveError, match=r"--rhs.*\(958, 292\)"):
        ss.open(public_data / "matrix-market" / "ash958.mtx")


@pytest.mark.parametrize("name", ["Filip", "Longley", "Norris", "Pontius", "Wampler1"])
def test_nists_files_with_sixty_lines_of_preamble(name, public_data):
    path = public_data / "nist" / f"{name}.dat"
    table = np.loadtxt(path, skiprows=60)
    assert_holds(path, table[:, 1:], table[:, 0])
    assert re.fullmatch(r".*begin at line 60; .* were skipped \(\d+\)\.", warnings_of(path))
