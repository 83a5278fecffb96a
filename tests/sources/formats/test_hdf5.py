"""The traps of HDF5."""

import ctypes
import gzip
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from scipy import sparse

import streamsolve as ss
from tests.helpers import planted, save_hdf5
from tests.sources.writers import assert_holds, read_all, rows_of, warnings_of

SYSTEM = planted(5003, 21)
A, b = SYSTEM.A, SYSTEM.b


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s.h5"


@pytest.mark.parametrize("dtype", ["f8", ">f4", "i4", "c16"])
@pytest.mark.parametrize("chunks", [None, True, (4500, 1), (2100, 4), (400, 21), (70, 5)])
@pytest.mark.parametrize("filters", [{}, {"compression": 1, "shuffle": True}])
def test_every_layout(dtype, chunks, filters, path):
    stored = (100 * A).astype(dtype)
    assert_holds(save_hdf5(path, stored, b, chunks=chunks, **filters), stored, b)


@pytest.mark.parametrize(
    "filters", [{"compression": 1}, {"compression": "lzf"}, {"fletcher32": True}]
)
def test_blocks_of_narrow_chunks_with_an_intercept(filters, path):
    save_hdf5(path, A, b + 3, chunks=(2100, 1), **filters)
    result = ss.solve(path, method="quantile-rk", memory="1MB", intercept=True)
    assert np.allclose(result.x, [3, *SYSTEM.x])


@pytest.mark.process
def test_a_plugins_filter_is_loaded_when_needed(path):
    save_hdf5(path, A, b, **hdf5plugin.Zstd())
    program = "import streamsolve, sys; print(streamsolve.open(sys.argv[1]).read([(0, 1)]).A[0, 0])"
    printed = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert float(printed) == A[0, 0]


@pytest.mark.parametrize("name", ["A", "A/indptr"])
def test_a_missing_filter_is_named_at_once(name, path):
    save_hdf5(path, sparse.csr_array(A), b)
    with h5py.File(path, "r+") as file:
        del file[name]
        shape, dtype = (A.shape, "f8") if name == "A" else ((len(A) + 1,), "i8")
        file.create_dataset(name, shape, dtype, compression=31999, allow_unknown_filter=True)
    with pytest.raises(ss.StreamsolveError, match=r"filter 31999.*streamsolve\[codecs\]"):
        ss.open(path)


def test_unwritten_values_are_counted(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", A.shape, "f8", chunks=(1000, 21), compression=1, fillvalue=7)[
            :2000
        ] = A[:2000]
        file.create_dataset("b", b.shape, "f8")
    said = warnings_of(path)
    assert "4 of 6 chunks were never written, and read as 7" in said
    assert "b: its values were never written" in said
    assert (rows_of(path)[0][2000:] == 7).all()


@pytest.mark.parametrize("loss", [None, "file", "dataset"])
def test_virtual_sources(loss, path, tmp_path):
    layout = h5py.VirtualLayout(A.shape, "f8")
    for name, rows in (("first.h5", slice(2000)), ("second.h5", slice(2000, None))):
        save_hdf5(tmp_path / name, A[rows], b[rows])
        layout[rows] = h5py.VirtualSource(name, "A", A[rows].shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("A", layout, fillvalue=np.nan)
        file["b"] = b
    if loss is None:
        assert_holds(path, A, b)
        assert not warnings_of(path)
        with pytest.raises(ss.StreamsolveError, match="overwrite the input"):
            ss.solve(path, checkpoint=tmp_path / "second.h5")
        return
    (tmp_path / "second.h5").unlink()
    if loss == "dataset":
        h5py.File(tmp_path / "second.h5", "w").close()
    assert "virtual sources are missing (second.h5:A)" in warnings_of(path)


def test_links(path, tmp_path):
    other = save_hdf5(tmp_path / "other.h5", A, b)
    with h5py.File(path, "w") as file:
        file.update(A=h5py.ExternalLink("other.h5", "A"), b=b, gone=h5py.SoftLink("/nowhere"))
        file["loop"], file["round"] = file["/"], h5py.SoftLink("/round")
    assert_holds(path, A, b)
    with ss.open(path) as source:
        assert other in source.provenance.files
        assert source.provenance.left_out["gone"] == "a broken link"


def test_a_truncated_file(path):
    path.write_bytes(save_hdf5(path, A, b).read_bytes()[:-1000])
    with pytest.raises(ss.StreamsolveError, match="truncated"):
        ss.open(path)


@pytest.mark.process
def test_a_file_that_is_being_written(path):
    writer = (
        "import h5py, numpy, sys; file = h5py.File(sys.argv[1], 'w', libver='latest');"
        "file.create_dataset('A', data=numpy.ones((30, 2)), maxshape=(None, 2));"
        "file.create_dataset('b', data=numpy.ones(20), maxshape=(None,));"
        "file.swmr_mode = True; print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", writer, path], **pipes) as process:
        process.stdout.readline()
        assert_holds(path, np.ones((20, 2)), np.ones(20))
        assert "being written: A has 30 rows and b has 20" in warnings_of(path)
    with pytest.raises(ss.StreamsolveError, match="same number of rows"):
        ss.open(path)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("part", "at", "value"),
    [
        ("indptr", 9, -(2**31)),
        ("indptr", -1, 2**30),
        ("indptr", 0, 3),
        ("indices", 50, 9999),
        ("indices", 50, -1),
    ],
)
def test_damaged_sparse_groups(layout, part, at, value, path):
    with h5py.File(
        save_hdf5(path, sparse.csr_array(A[:99]).asformat(layout), b[:99]), "r+"
    ) as file:
        file["A"].attrs["encoding-type"] = f"{layout}_matrix"
        file["A"][part][at] = value
    with pytest.raises(ss.StreamsolveError, match="damaged"):
        ss.solve(path)


def test_a_chunk_too_large_for_the_budget(path):
    with pytest.raises(ss.StreamsolveError, match="One chunk of A takes 841kB"):
        ss.solve(save_hdf5(path, A, b, chunks=A.shape), memory="1MB")


@pytest.mark.process
@pytest.mark.parametrize(
    ("near", "offset", "junk"),
    [(b"GCOL", 16, bytes(60)), (b"columns", 9, b"\xff")],
    ids=["heap", "type"],
)
def test_damaged_text_that_would_hang_or_crash_the_library(near, offset, junk, path):
    with h5py.File(save_hdf5(path, A[:9, :2], b[:9]), "r+") as file:
        file["A"].attrs["columns"] = ["p", "q"]
    data = bytearray(path.read_bytes())
    at = data.index(near) + offset
    data[at : at + len(junk)] = junk
    path.write_bytes(data)
    with ss.open(path) as source:
        assert source.names is None and "text are damaged" in source.provenance.warnings[0]
        assert np.array_equal(read_all(source)[0], A[:9, :2])


def test_names_from_an_axis_in_a_compressed_file(path):
    with h5py.File(save_hdf5(path, A[:9, :2], b[:9]), "r+") as file:
        file["sensor"] = ["p", "q"]
        file["A"].dims[1].attach_scale(file["sensor"])
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert ss.open(path).names == ["p", "q"]


def test_records_with_text(path):
    kind = [("site", h5py.string_dtype()), ("x", "f4"), ("y", "i2")]
    with h5py.File(path, "w") as file:
        file["log"] = np.array([("north", 1.5, 2), ("south", 2.5, 4)], kind)
    assert_holds(path, [[1.5], [2.5]], [2, 4])


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_square_sparse_group_goes_by_its_mark(layout, path):
    with h5py.File(
        save_hdf5(path, sparse.csr_array(A[:21]).asformat(layout), b[:21]), "r+"
    ) as file:
        file["A"].attrs["encoding-type"] = f"{layout}_matrix"
    assert_holds(path, A[:21], b[:21])


def test_a_gap_between_virtual_sources_is_told_of(path, tmp_path):
    layout = h5py.VirtualLayout(A.shape, "f8")
    source = h5py.VirtualSource(save_hdf5(tmp_path / "all.h5", A, b), "A", A.shape)
    layout[:2000], layout[1000:2500], layout[2600:] = (
        source[:2000],
        source[1000:2500],
        source[2600:],
    )
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("A", layout)
        file["b"] = b
    assert f"2,100 of {A.size:,} values lie in no virtual source" in warnings_of(path)


@pytest.mark.parametrize("size", [512, 1024, 65536, 1 << 21])
def test_a_user_block_of_any_size_under_any_name(size, tmp_path):
    with h5py.File(path := tmp_path / "s.csv", "w", userblock_size=size) as file:
        file.update(A=A, b=b)
    with path.open("r+b") as file:
        file.write(b"p,y\n1,2\n3,4\n")
    assert_holds(path, A, b)


@pytest.mark.parametrize("shuffle", [False, True])
def test_edge_chunks_that_a_flag_leaves_unfiltered(shuffle, path):
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_chunk((2000, 8))
    if shuffle:
        creation.set_shuffle()
    creation.set_deflate(1)
    # h5py does not wrap this call. 2 is H5D_CHUNK_DONT_FILTER_PARTIAL_CHUNKS.
    assert ctypes.CDLL(h5py.h5p.__file__).H5Pset_chunk_opts(ctypes.c_int64(creation.id), 2) == 0
    with h5py.File(path, "w", libver="latest") as file:
        space = h5py.h5s.create_simple(A.shape)
        h5py.Dataset(h5py.h5d.create(file.id, b"A", h5py.h5t.IEEE_F64LE, space, creation))[:] = A
        file["b"] = b
        assert file["A"].id.get_chunk_info_by_coord((4000, 0)).size == 2000 * 8 * 8
    assert_holds(path, A, b)


@pytest.mark.process
@pytest.mark.parametrize("version", ["earliest", "latest"])
def test_a_file_that_a_writer_holds_is_called_locked(version, path):
    program = (
        f"import h5py; f = h5py.File({str(path)!r}, 'w', libver={version!r});"
        "f['b'] = [1.0]; f.flush(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ss.StreamsolveError, match="locked by a program that is writing"):
            ss.open(path)
        writer.communicate(b"\n")
