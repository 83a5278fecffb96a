"""One system, saved in every format. Each writer gives `open`'s arguments."""

import bz2
import gzip
import json
import lzma
import shutil
import zipfile

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
import xarray as xr
from scipy import sparse

import streamsolve as ss
from tests.helpers import save_hdf5, save_zarr


def rows_of(source=None, **options):
    """A and b as they reach a stepper; b is a vector if it has one column."""
    with ss.open(source, **options) as opened:
        return read_all(opened)


def read_all(opened):
    # In two spans, the later first, as blocks are read.
    middle = opened.rows // 3
    block = opened.read([span for span in ((middle, opened.rows), (0, middle)) if span[1]])
    order = np.argsort(block.index)
    A = block.A if isinstance(block.A, np.ndarray) else block.A.toarray()
    return A[order], block.b[order, 0] if block.b.shape[1] == 1 else block.b[order]


def assert_holds(source, A, b, **options):
    found_A, found_b = rows_of(source, **options)
    np.testing.assert_array_equal(found_A, A)
    np.testing.assert_array_equal(found_b, b)


def warnings_of(source, **options):
    with ss.open(source, **options) as opened:
        return " ".join(opened.provenance.all_warnings())


def names_for(A):
    return [f"c{j}" for j in range(A.shape[1])]


def csv_text(A, b, separator=","):
    rows = [[*names_for(A), "y"], *np.column_stack([A, b]).tolist()]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def arrow_table(A, b):
    return pa.table({**dict(zip(names_for(A), A.T, strict=True)), "y": b})


def save_matlab73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            if sparse.issparse(value):
                columns, item = sparse.csc_array(value), file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item["data"] = _as_matlab(columns.data)
                item["ir"], item["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")
            else:
                stored = _as_matlab(value.reshape(len(value), -1).T)
                item = file.create_dataset(name, data=stored, compression="gzip")
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _as_matlab(values):
    if values.dtype.kind != "c":
        return values
    return np.ascontiguousarray(values).view([("real", "f8"), ("imag", "f8")])


def _text(name, pack=lambda data: data, separator=","):
    def write(folder, A, b):
        (folder / name).write_bytes(pack(csv_text(A, b, separator).encode()))
        return {"source": folder / name}

    return write


def _one(name, save):
    def write(folder, A, b):
        save(folder / name, A, b)
        return {"source": folder / name}

    return write


def _two(suffix, save, as_matrix=lambda A: A):
    def write(folder, A, b):
        save(folder / f"A{suffix}", as_matrix(A))
        if suffix == ".npz":
            np.save(folder / "b.npy", b)
            return {"source": folder / "A.npz", "rhs": folder / "b.npy"}
        save(folder / f"b{suffix}", b[:, None])
        return {"source": folder / f"A{suffix}", "rhs": folder / f"b{suffix}"}

    return write


def _zipped_zarr(path, A, b):
    store = save_zarr(path.with_suffix(""), A, b, chunks=(50, A.shape[1]))
    shutil.make_archive(store, "zip", store.parent, store.name)
    shutil.rmtree(store)


def _zipped_csv(path, A, b):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/table.csv", csv_text(A, b))


def _parquet_folder(path, A, b):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for part, rows in enumerate(np.array_split(np.arange(len(b)), 11)):
        pq.write_table(arrow_table(A[rows], b[rows]), path / f"part-{part}.parquet")


def _records(A, b):
    return np.rec.fromarrays([*A.T, b], names=[*names_for(A), "y"])


def _hdf5_records(path, A, b):
    with h5py.File(path, "w") as file:
        file["table"] = _records(A, b)


def _hdf5_csc(path, A, b):
    save_hdf5(path, sparse.csc_array(A), b)
    with h5py.File(path, "r+") as file:
        file["A"].attrs["encoding-type"] = "csc_matrix"


def dataset(A, b):
    coordinates = {"time": np.arange(len(b)), "sensor": np.array(names_for(A), object)}
    return xr.Dataset({"readings": (("time", "sensor"), A), "target": ("time", b)}, coordinates)


def frame_of(A, b):
    return pd.DataFrame(A, columns=names_for(A)).assign(y=b)


def save_arrow(path, table, new=pa.ipc.new_file, rows=70, compression=None):
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with new(str(path), table.schema, options=options) as writer:
        writer.write_table(table, rows)
    return path


def _json_lines(path, A, b):
    path.write_text("".join(f"{json.dumps(row)}\n" for row in arrow_table(A, b).to_pylist()))


def _libsvm(path, A, b):
    rows = (" ".join(f"{j}:{value}" for j, value in enumerate(row, 1)) for row in A.tolist())
    path.write_text("".join(f"{y} {row}\n" for y, row in zip(b.tolist(), rows, strict=True)))


def _cdf5(path, A, b):
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("time", None)
        file.createDimension("sensor", A.shape[1])
        file.createVariable("A", "f8", ("time", "sensor"))[:] = A
        file.createVariable("b", "f8", "time")[:] = b


def _savemat(as_matrix=lambda A: A, **options):
    return lambda path, A, b: scipy.io.savemat(path, {"A": as_matrix(A), "b": b}, **options)


csr = sparse.csr_array
WRITERS = {
    "hdf5": _one("s.h5", save_hdf5),
    "hdf5-gzip": _one("s.h5", lambda *s: save_hdf5(*s, compression="gzip", shuffle=True)),
    "hdf5-csr": _one("s.h5", lambda path, A, b: save_hdf5(path, csr(A), b)),
    "hdf5-csc": _one("s.h5", _hdf5_csc),
    "hdf5-records": _one("s.h5", _hdf5_records),
    "zarr2": _one("s.zarr", lambda *s: save_zarr(*s, zarr_format=2, chunks=(50, 2))),
    "zarr3": _one("s.zarr", lambda *s: save_zarr(*s, chunks=(50, 3))),
    "zarr-shards": _one("s.zarr", lambda *s: save_zarr(*s, chunks=(50, 3), shards=(100, 3))),
    "zarr-csr": _one("s.zarr", lambda path, A, b: save_zarr(path, csr(A), b)),
    "zarr-zip": _one("s.zarr.zip", _zipped_zarr),
    "xarray-zarr": _one("s.zarr", lambda path, *s: dataset(*s).to_zarr(path, consolidated=False)),
    "netcdf3": _one("s.nc", lambda path, *s: dataset(*s).to_netcdf(path, engine="scipy")),
    "netcdf-cdf5": _one("s.nc", _cdf5),
    "pandas-fixed": _one("s.h5", lambda p, *s: frame_of(*s).to_hdf(p, key="t")),
    "pandas-table": _one("s.h5", lambda p, *s: frame_of(*s).to_hdf(p, key="t", format="table")),
    "matlab4": _one("s.mat", _savemat(format="4")),
    "matlab5": _one("s.mat", _savemat()),
    "matlab7": _one("s.mat", _savemat(do_compression=True, oned_as="column")),
    "matlab5-sparse": _one("s.mat", _savemat(sparse.csc_array)),
    "matlab5-struct": _one("s.mat", lambda p, A, b: scipy.io.savemat(p, {"s": {"X": A, "y": b}})),
    "matlab73": _one("s.mat", lambda path, A, b: save_matlab73(path, A=A, b=b)),
    "matlab73-sparse": _one("s.mat", lambda path, A, b: save_matlab73(path, A=csr(A), b=b[None])),
    "npy": _two(".npy", np.save),
    "npy-fortran": _two(".npy", np.save, np.asfortranarray),
    "npy-records": _one("s.npy", lambda path, *s: np.save(path, _records(*s))),
    "npz": _one("s.npz", lambda path, A, b: np.savez(path, X=A, y=b)),
    "npz-compressed": _one("s.npz", lambda path, A, b: np.savez_compressed(path, A=A, b=b[None])),
    "npz-csr": _two(".npz", sparse.save_npz, csr),
    "npz-csc": _two(".npz", sparse.save_npz, sparse.csc_array),
    "npz-coo": _two(".npz", sparse.save_npz, sparse.coo_array),
    "mtx": _two(".mtx", scipy.io.mmwrite),
    "mtx-sparse": _two(".mtx", scipy.io.mmwrite, csr),
    "parquet": _one(
        "s.parquet", lambda p, *s: pq.write_table(arrow_table(*s), p, row_group_size=70)
    ),
    "parquet-folder": _one("parts", _parquet_folder),
    "arrow": _one("s.arrow", lambda p, *s: save_arrow(p, arrow_table(*s))),
    "arrow-lz4": _one("s.feather", lambda p, *s: save_arrow(p, arrow_table(*s), compression="lz4")),
    "arrow-stream": _one(
        "s.arrows", lambda p, *s: save_arrow(p, arrow_table(*s), pa.ipc.new_stream)
    ),
    "json-lines": _one("s.jsonl", _json_lines),
    "libsvm": _one("s.svm", _libsvm),
    "csv": _text("s.csv"),
    "tsv": _text("s.tsv", separator="\t"),
    "csv-utf16": _text("s.txt", lambda data: data.decode().encode("utf-16")),
    "csv-gzip": _text("s.csv.gz", lambda data: gzip.compress(data, mtime=0)),
    "csv-bzip2": _text("s.csv.bz2", bz2.compress),
    "csv-xz": _text("s.csv.xz", lzma.compress),
    "csv-zip": _one("s.zip", _zipped_csv),
    "savetxt": _two(".txt", np.savetxt),
}
