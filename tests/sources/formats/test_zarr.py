"""The traps of Zarr."""

import shutil

import numcodecs
import numpy as np
import pytest
import zarr
from scipy import sparse
from zarr import codecs

import streamsolve as ss
from streamsolve.sources.formats.zarr.codecs import _announced_length
from tests.helpers import planted, save_zarr
from tests.sources.writers import assert_holds, read_all, rows_of, warnings_of

SYSTEM = planted(1003, 7)
A, b = SYSTEM.A, SYSTEM.b
LAYOUTS = {
    "plain": {"compressors": None},
    "zstd": {},
    "gzip": {"compressors": codecs.GzipCodec()},
    "blosc": {"compressors": codecs.BloscCodec()},
    "checksum": {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
    "big-endian": {"serializer": codecs.BytesCodec(endian="big")},
    "transposed": {"filters": codecs.TransposeCodec(order=(1, 0))},
    "dotted keys": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "shards": {"shards": (400, 21)},
    "plain shards": {"shards": (400, 21), "compressors": None},
    "index first": {"shards": {"shape": (400, 21), "index_location": "start"}},
    "v2": {"zarr_format": 2},
    "v2 plain": {"zarr_format": 2, "compressors": None},
    "v2 zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    "v2 lz4": {"zarr_format": 2, "compressors": numcodecs.LZ4()},
    "v2 fortran": {"zarr_format": 2, "order": "F"},
    "v2 folders": {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s.zarr"


def chunk_files(folder):
    return sorted(p for p in folder.rglob("*") if p.is_file() and p.name[0] not in ".z")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("chunks", "dtype"), [((200, 7), "f8"), ((400, 3), "f4")])
def test_every_layout(layout, chunks, dtype, path):
    save_zarr(path, A.astype(dtype), b, chunks=chunks, **LAYOUTS[layout])
    assert_holds(path, A.astype(dtype), b)
    assert not warnings_of(path)


@pytest.mark.parametrize("layout", ["plain", "zstd", "checksum", "shards", "v2", "v2 folders"])
def test_absent_chunks_are_counted(layout, path):
    save_zarr(path, A, b, chunks=(200, 7), fill_value=np.nan, **LAYOUTS[layout])
    chunk_files(path / "A")[0].unlink()
    count, rows = ("3 shards", 400) if layout == "shards" else ("6 chunks", 200)
    assert f"A: 1 of {count} are absent, and read as nan" in warnings_of(path)
    found, _ = rows_of(path)
    assert np.isnan(found[:rows]).all() and np.array_equal(found[rows:], A[rows:])


def test_a_shard_that_omits_a_chunk_of_zeros(path):
    holed = np.where(np.arange(len(A))[:, None] < 200, 0, A)
    assert_holds(save_zarr(path, holed, b, chunks=(200, 7), shards=(400, 7)), holed, b)
    assert "1 of 6 chunks inside shards are absent" in warnings_of(path)


def test_absent_chunks_in_an_archive_and_of_a_sparse_matrix(path):
    save_zarr(path, sparse.csr_array(A), b)
    chunk_files(path / "A" / "data")[0].unlink()
    for store in (path, shutil.make_archive(path, "zip", path)):
        assert "A/data: 1 of 1 chunks are absent" in warnings_of(store)


def assert_loses_its_rows(path):
    with ss.open(path) as source:
        found = read_all(source)[0]
        [(start, stop)] = source.provenance.losses.spans()
    assert stop - start >= 200 and np.isnan(found[start:stop]).all()
    assert np.array_equal(*(np.delete(rows, slice(start, stop), 0) for rows in (found, A)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_truncated_chunk(layout, path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.files.losses.MOST_LOST", 1)
    chunk = chunk_files(save_zarr(path, A, b, chunks=(200, 7), **LAYOUTS[layout]) / "A")[1]
    for kept in (chunk.stat().st_size // 2, 0):
        chunk.write_bytes(chunk.read_bytes()[:kept])
        assert_loses_its_rows(path)


@pytest.mark.parametrize("layout", ["zstd", "gzip", "blosc", "v2 lz4"])
@pytest.mark.parametrize("rows", [2, 100, 400])
def test_a_sound_chunk_of_another_size(layout, rows, path, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.files.losses.MOST_LOST", 1)
    other = save_zarr(
        tmp_path / "other.zarr", A[:rows], b[:rows], chunks=(rows, 7), **LAYOUTS[layout]
    )
    save_zarr(path, A, b, chunks=(200, 7), **LAYOUTS[layout])
    shutil.copy(chunk_files(other / "A")[0], chunk_files(path / "A")[1])
    assert_loses_its_rows(path)


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.LZ4()])
@pytest.mark.parametrize("length", [1, 255, 256, 65_791, 65_792, 5_000_000])
def test_the_length_that_a_chunk_announces(codec, length):
    header = codec.encode(bytes(length))[:18]
    assert _announced_length(codec.codec_id, header) == length


def test_a_store_that_vanishes_is_not_read_as_zeros(path):
    with ss.open(save_zarr(path, A, b)) as source:
        shutil.rmtree(path)
        with pytest.raises(ss.StreamsolveError, match="Cannot read"):
            ss.solve(source)


@pytest.mark.parametrize("name", ["typo.zarr", "typo.zarr/inner", "typo.zarr.zip"])
def test_a_mistyped_path_creates_nothing(name, tmp_path):
    with pytest.raises(ss.StreamsolveError, match="Check the path"):
        ss.open(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_arrays_as_stores_of_their_own(zarr_format, path):
    save_zarr(path, A, b, zarr_format=zarr_format)
    assert_holds(path / "A", A, b, rhs=path / "b")
    group = zarr.open_group(path, mode="r")
    assert SYSTEM.error(ss.solve(group["A"], group["b"], method="quantile-rk").x) < 1e-9


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stale_consolidated_metadata_hide_no_rows(path):
    zarr.consolidate_metadata(save_zarr(path, A[:500], b[:500]))
    zarr.open_array(path / "A", mode="r+").append(A[500:])
    zarr.open_array(path / "b", mode="r+").append(b[500:])
    assert_holds(path, A, b)


def test_an_overflowed_indptr(path):
    zarr.open_array(save_zarr(path, sparse.csr_array(A), b) / "A/indptr", mode="r+")[500:] = -5
    with pytest.raises(ss.StreamsolveError, match="overflowed"):
        ss.open(path)
