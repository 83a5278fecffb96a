"""Chunks, row groups and files that cannot be decoded: their rows are corrupt, and are named."""

import errno
import gzip
import os
import random
import re

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from scipy import sparse

import streamsolve as ss
from streamsolve.sources.formats.hdf5.array import Hdf5Array
from tests.helpers import planted, save_zarr
from tests.sources.formats import damage
from tests.sources.writers import arrow_table, frame_of, read_all, save_arrow, save_matlab73

SYSTEM = planted(6000, 3, bad=0.1, noise=0.01)
A, b, CHUNK = SYSTEM.A, SYSTEM.b, 500


def in_hdf5(path, name):
    with h5py.File(path) as file:
        chunks = map(file[name].id.get_chunk_info, range(file[name].id.get_num_chunks()))
        return [(path, chunk.byte_offset, chunk.size) for chunk in chunks]


def in_folder(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name[0].isdigit())
    ordered = sorted(files, key=lambda path: list(map(int, re.findall("[0-9]+", str(path)))))
    return [(path, 0, path.stat().st_size) for path in ordered]


def hdf5(path, part="A", **filters):
    with h5py.File(path, "w") as file:
        for name, values in ("A", A), ("b", b):
            chunks = (CHUNK, *values.shape[1:])
            file.create_dataset(name, data=values, chunks=chunks, **filters or {"compression": 1})
    return in_hdf5(path, part)


def hdf5_csr(path, part):
    rows = sparse.csr_array(A)
    with h5py.File(path, "w") as file:
        file["b"], group = b, file.create_group("A")
        group.attrs["shape"] = A.shape
        for name, size in ("data", 3 * CHUNK), ("indices", 3 * CHUNK), ("indptr", CHUNK):
            group.create_dataset(name, data=getattr(rows, name), chunks=(size,), fletcher32=True)
    return in_hdf5(path, f"A/{part}")


def records(path):
    with h5py.File(path, "w") as file:
        table = frame_of(A, b).to_records(index=False)
        file.create_dataset("table", data=table, chunks=(CHUNK,), compression=1)
    return in_hdf5(path, "table")


def pandas_store(path):
    frame_of(A, b).to_hdf(path, key="t", mode="w")
    with h5py.File(path, "r+") as file:
        # pandas would choose chunks of most of the rows.
        old = file["t"].pop("block0_values")
        new = file["t"].create_dataset(
            "block0_values", data=old, chunks=(CHUNK, old.shape[1]), compression=1
        )
        new.attrs["transposed"] = True
    return in_hdf5(path, "t/block0_values")


def packed_netcdf(path):
    packing = {"dtype": "i4", "scale_factor": 1e-6, "_FillValue": -(2**31), "zlib": True}
    dataset = xr.Dataset({"A": (("t", "k"), A), "b": ("t", b)})
    dataset.to_netcdf(path, encoding={"A": packing | {"chunksizes": (CHUNK, 3)}})
    return in_hdf5(path, "A")


def matlab(path):
    with h5py.File(save_matlab73(path, b=b), "r+") as file:
        stored = file.create_dataset("A", data=A.T, chunks=(3, CHUNK), compression=1)
        stored.attrs["MATLAB_class"] = np.bytes_("double")
    return in_hdf5(path, "A")


def zarr_store(path, **layout):
    layout.setdefault("compressors", zarr.codecs.GzipCodec())
    return in_folder(save_zarr(path, A, b, **{"chunks": (CHUNK, 3)} | layout) / "A")


def parquet(path):
    pq.write_table(arrow_table(A, b), path, row_group_size=CHUNK, write_page_checksum=True)
    described = pq.read_metadata(path)
    columns = (described.row_group(at).column(1) for at in range(described.num_row_groups))
    return [(path, it.dictionary_page_offset, it.total_compressed_size) for it in columns]


def arrow(path):
    data = save_arrow(path, arrow_table(A, b), rows=CHUNK, compression="lz4").read_bytes()
    frames = [found.start() for found in re.finditer(b"\x04\x22\x4d\x18", data)]
    return [(path, at, 2) for at in frames[1::4]]


CHECKED = [zarr.codecs.ZstdCodec(), zarr.codecs.Crc32cCodec()]
FORMATS = {
    "hdf5": hdf5,
    "hdf5 b": lambda path: hdf5(path, "b"),
    "hdf5 checksum": lambda path: hdf5(path, fletcher32=True),
    "csr data": lambda path: hdf5_csr(path, "data"),
    "csr indices": lambda path: hdf5_csr(path, "indices"),
    "csr indptr": lambda path: hdf5_csr(path, "indptr"),
    "records": records,
    "pandas": pandas_store,
    "netcdf": packed_netcdf,
    "matlab": matlab,
    "zarr": zarr_store,
    "zarr 2": lambda path: zarr_store(path, zarr_format=2, compressors={"id": "zlib"}),
    "zarr checksum": lambda path: zarr_store(path, compressors=CHECKED),
    "zarr shards": lambda path: zarr_store(path, chunks=(100, 3), shards=(CHUNK, 3)),
    "parquet": parquet,
    "arrow": arrow,
}


def spoil(path, start, size):
    with path.open("r+b") as file:
        file.seek(start + size // 2)
        file.write(b"\x55" * 8)


def damaged(kind, folder, chunks):
    places = FORMATS[kind](path := folder / "data")
    for at in chunks:
        spoil(*places[at])
    return path


def assert_survived(result, chunk):
    assert result.status == "converged" and SYSTEM.error(result.x) < 1e-3
    assert f"rows {chunk * CHUNK:,} to {(chunk + 1) * CHUNK - 1:,} of " in result.warnings[0]
    assert np.isin(chunk * CHUNK + np.arange(CHUNK), result.outliers()).all()


@pytest.mark.parametrize("kind", FORMATS)
def test_only_the_rows_of_a_damaged_chunk_are_lost(kind, tmp_path):
    with ss.open(path := damaged(kind, tmp_path, [7])) as source:
        found = np.column_stack(read_all(source))
        [warning], [(start, stop)] = (
            source.provenance.all_warnings(),
            source.provenance.losses.spans(),
        )
    expected = {"csr indptr": (3499, 4000), "zarr shards": (3700, 3800)}.get(kind, (3500, 4000))
    lost = np.isnan(found).any(axis=1)
    assert (start, stop) == expected and np.flatnonzero(lost).tolist() == list(range(start, stop))
    np.testing.assert_allclose(found[~lost], np.c_[A, b][~lost], atol=1e-6)
    assert f"rows {start:,} to {stop - 1:,} of" in warning and f" in {path} (" in warning


@pytest.mark.parametrize("kind", FORMATS)
def test_random_damage_gives_the_right_x_or_a_clear_error(kind, tmp_path):
    places, warned = FORMATS[kind](path := tmp_path / "data"), 0
    for seed in range(4):
        rng = random.Random(f"{kind} {seed}")
        file, start, size = rng.choice(places)
        whole = file.read_bytes()
        piece = damage.damaged(whole[start : start + size], rng)
        # A chunk in a larger file keeps its length.
        piece = piece if size == len(whole) else piece.ljust(size, b"\0")[:size]
        file.write_bytes(whole[:start] + piece + whole[start + size :])
        try:
            with ss.open(path) as source:
                result = ss.solve(source)
                lost = np.isnan(np.column_stack(read_all(source))).any()
        except ss.StreamsolveError as error:
            assert "damaged" in str(error)
            warned += 1
        else:
            assert result.status == "converged" and SYSTEM.error(result.x) < 1e-3
            assert lost == ("Cannot decode rows" in str(result.warnings))
            warned += lost
        file.write_bytes(whole)
    assert warned


@pytest.mark.parametrize("method", ["auto", "quantile-rk"])
def test_a_resumed_run_still_tells_of_what_it_will_not_read_again(method, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.fingerprint._WHOLE_BYTES", 0)
    monkeypatch.setattr("streamsolve.sources.fingerprint._PROBE_BYTES", 1)
    monkeypatch.setattr("streamsolve.sources.fingerprint._PROBES", 2)
    options = {"checkpoint": tmp_path / "c", "memory": "300kB", "method": method}
    first = ss.solve(damaged("hdf5", tmp_path, [5]), **options)
    again = ss.resume(tmp_path / "c")
    assert "rows 2,500 to 2,999 of A" in first.warnings[0] and again.warnings == first.warnings
    assert SYSTEM.error(again.x) < 0.02 and again.rows_read == first.rows_read


def test_datasets_that_the_caller_holds_and_rows_to_predict(tmp_path):
    with h5py.File(path := damaged("hdf5", tmp_path, [2])) as file:
        assert_survived(result := ss.solve(file["A"], file["b"]), 2)
    with pytest.warns(UserWarning, match="rows 1,000 to 1,499 of A .* Such rows are NaN"):
        assert np.isnan(result.predict(path)).sum() == CHUNK


def test_a_damaged_chunk_of_labels(tmp_path):
    sites = np.array(["east", "west"] * 3000, "S4")
    with h5py.File(path := damaged("hdf5", tmp_path, []), "r+") as file:
        file.create_dataset("site", data=sites, chunks=(CHUNK,), fletcher32=True)
    spoil(*in_hdf5(path, "site")[3])
    with ss.open(path, categories="site") as source:
        assert np.isnan(read_all(source)[0]).any(axis=1).sum() == CHUNK
        assert "rows 1,500 to 1,999 of site" in source.provenance.all_warnings()[0]


@pytest.mark.parametrize("kind", ["hdf5", "parquet"])
def test_past_a_quarter_the_run_stops_and_says_where(kind, tmp_path):
    assert ss.solve(damaged(kind, tmp_path, [1, 2, 9])).status == "converged"
    with pytest.raises(ss.StreamsolveError, match=r"Over 25% .* rows 500 to 1,499, 4,500 to"):
        ss.solve(damaged(kind, tmp_path, [1, 2, 9, 11]))


@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO, errno.ESTALE])
def test_a_failure_that_may_pass_saves_and_stops(code, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    path = damaged("hdf5", tmp_path, [])
    with pytest.raises(ss.StreamsolveError, match=f"{os.strerror(code)}.*Try again"):
        ss.solve(
            path,
            checkpoint=tmp_path / "c",
            memory="300kB",
            callback=lambda _: monkeypatch.setattr(Hdf5Array, "_decode_into", fail),
        )
    monkeypatch.undo()
    resumed = ss.resume(tmp_path / "c")
    assert resumed.x.tobytes() == ss.solve(path, memory="300kB").x.tobytes()
    assert not resumed.warnings


def test_files_that_are_lost_come_before_what_every_file_repeats(tmp_path):
    for day in range(30):
        rows = slice(200 * day, 200 * (day + 1))
        frame = frame_of(A[rows], b[rows]).assign(site="only here" if day == 9 else "usual")
        frame.iloc[: day % 2 + 1, day % 3] = np.nan
        text = frame.to_csv(index=False).encode()
        (tmp_path / f"day{day}").write_bytes(gzip.compress(text))
    os.truncate(tmp_path / "day0", 30), os.truncate(tmp_path / "day28", 0)
    (tmp_path / "day9").write_bytes((tmp_path / "day9").read_bytes()[:-9])
    (tmp_path / "day29").write_bytes(bytes(3000))
    with ss.open(str(tmp_path / "day*"), categories="site") as source:
        result = ss.solve(source)
    assert (source.rows, result.status, result.names[3:]) == (5200, "converged", ["site=usual"])
    left_out, empty, routine = (text.replace(f"{tmp_path}/", "") for text in result.warnings)
    assert "cannot be decoded: day0, day9 (" in left_out and empty == "day28, day29 have no rows."
    assert routine.startswith("day1: 2 cells") and "Likewise in 25 more files: day2," in routine
    with pytest.raises(ss.StreamsolveError, match=r"Over 25% .*day0"):
        ss.open([tmp_path / "day0", tmp_path / "day1"])
    with pytest.raises(ss.StreamsolveError, match="day0"):
        result.predict(str(tmp_path / "day*"))


def test_a_file_is_not_left_out_where_that_would_pair_other_rows(tmp_path):
    for day, rows in enumerate(np.split(np.arange(6000), 10)):
        np.save(tmp_path / f"A{day}.npy", A[rows]), np.save(tmp_path / f"b{day}.npy", b[rows])
    os.truncate(tmp_path / "A1.npy", 500), os.truncate(tmp_path / "b7.npy", 500)
    with pytest.raises(ss.StreamsolveError, match="cannot be paired"):
        ss.open(str(tmp_path / "A*.npy"), rhs=str(tmp_path / "b*.npy"))
