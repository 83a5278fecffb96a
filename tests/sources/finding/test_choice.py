"""Finding the system: usual names, columns, b in another file, several files."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamsolve as ss
from tests.helpers import planted, save_hdf5
from tests.sources.writers import assert_holds, csv_text

SYSTEM = planted(120, 3)
A, b = SYSTEM.A, SYSTEM.b


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    with open(name, "w") as file:  # noqa: PTH123
        file.write(text)
    return name


def saved(**arrays):
    with h5py.File("s.h5", "w") as file:
        file.update(arrays)
    return "s.h5"


def refused(words, source, **options):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.open(source, **options)


@pytest.mark.parametrize("names", ["A b", "a B", "A y", "X Y", "run/x run/y", "design signal"])
def test_usual_names_or_the_only_pair(names):
    assert_holds(saved(**dict(zip(names.split(), (A, b), strict=True)), other=b[:7]), A, b)


def test_a_choice_that_is_open_lists_the_contents():
    path = saved(design=A, first=b, second=-b)
    refused(r"--matrix and --rhs.*design \(120, 3\), first \(120,\), second", path)
    assert_holds(path, A, -b, rhs="SECOND")
    assert_holds(path, A, np.c_[b, -b], rhs="first,second")
    refused("no array named 'third'.*It holds", path, rhs="third")


def test_an_axis_is_never_taken_for_b():
    with h5py.File(saved(readings=A, time=np.arange(120)), "r+") as file:
        file["time"].make_scale()
    refused("Cannot tell", "s.h5")
    assert_holds("s.h5", A, np.arange(120), rhs="time")


def test_vectors_as_columns():
    path = saved(u=A[:, 0], v=A[None, :, 1], y=b, short=b[:5])
    refused("--columns", path)
    assert_holds(path, A[:, [1, 0]], b, columns="v,u")
    assert ss.open(path, columns=["v", "u"]).names == ["v", "u"]
    refused("short has 5", path, columns="u,short")


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array])
def test_columns_of_a_matrix_by_number(as_matrix):
    save_hdf5("s.h5", as_matrix(A), b)
    assert_holds("s.h5", A[:, [2, 0]], b, columns=[2, 0])
    assert_holds("s.h5", A[:, :2], A[:, 2], rhs="-1")
    refused("no column named '3'", "s.h5", columns="3")


def test_columns_of_a_table():
    path = write("s.csv", csv_text(A, b).replace("c1", '"Depth, m"'))
    assert_holds(path, A[:, [2, 1]], b, columns='C2, "depth, m"')
    assert_holds(path, np.c_[A[:, [0, 2]], b], A[:, 1], rhs="Depth, m")
    assert_holds(path, A[:, 1:], np.c_[b, A[:, 0]], rhs=["y", "c0"])
    refused("no column named 'c9'. It holds: c0, Depth, m, c2, y", path, columns="c9")
    refused("both --rhs and --columns", path, columns="c0,y", rhs="y")
    refused("only once", path, columns="c0,C0")
    refused("--columns, not --matrix", path, matrix="A")


def test_a_table_with_both_b_and_y_is_open():
    path = write("s.csv", csv_text(A, b).replace("c1", "b"))
    refused("name it with --rhs", path)
    assert_holds(path, A, b, columns="c0,b,c2")


def test_b_in_another_file():
    np.save("A.npy", A)
    np.save("row.npy", b[None])
    np.savetxt("line.csv", b[None], delimiter=",")
    pd.Series(b, name="signal").to_csv("series.csv")
    write("two.csv", csv_text(A, b).replace("y", "signal"))
    saved(first=-b, second=b)
    for rhs in ("row.npy", "line.csv", "series.csv", "two.csv:signal", "s.h5:second"):
        assert_holds("A.npy", A, b, rhs=rhs)
        recipe = ss.open("A.npy", rhs=rhs).provenance.recipe
        assert_holds(recipe.pop("source"), A, b, **recipe)
    refused("--rhs FILE:NAME", "A.npy", rhs="s.h5")
    refused("There is no file typo.npy", "A.npy", rhs="typo.npy")
    np.save("short.npy", b[:9])
    refused(r"A.npy has shape \(120, 3\) but short.npy has shape \(9,\)", "A.npy", rhs="short.npy")
    assert SYSTEM.error(ss.solve("A.npy", "row.npy", method="quantile-rk").x) < 1e-9


def test_a_column_wins_over_a_file_of_its_name():
    write("c0", "1\n" * 120)
    assert_holds(write("s.csv", csv_text(A, b)), np.c_[A[:, 1:], b], A[:, 0], rhs="c0")


def test_several_files_in_natural_order():
    for part, rows in enumerate(np.array_split(np.arange(120), 12)):
        frame = pd.DataFrame(np.c_[A, b][rows], columns=["p", "q", "r", "y"])
        frame[["y", "r", "p", "q"] if part % 2 else frame.columns].to_csv(f"part{part}.csv")
        np.save(f"A{part}.npy", A[rows])
        np.save(f"b{part}.npy", b[rows])
    assert_holds("part*.csv", A, b)
    assert_holds(sorted(f"part{part}.csv" for part in range(12)), A, b)
    assert_holds("A*.npy", A, b, rhs="b*.npy")
    result = ss.solve("part*.csv", method="quantile-rk")
    write("part_result.csv", "name,x\n")
    assert np.array_equal(result.outliers(), np.flatnonzero(SYSTEM.bad))


def test_a_day_with_no_rows_or_a_silent_sensor():
    for day, text in enumerate(["x,y\n", "x,y\n1.5,3\n", "", "x,y\n,4\n"]):
        write(f"day{day}.csv", text)
    pd.DataFrame({"x": [None], "y": [5]}).to_parquet("day4.parquet")
    assert_holds("day*", [[1.5], [np.nan], [np.nan]], [3, 4, 5])
    assert "day0.csv, day2.csv have no rows." in ss.open("day*").provenance.all_warnings()
    refused("no rows in day0.csv, day2.csv", "day[02].csv")


def test_dense_and_sparse_files_together():
    save_hdf5("1.h5", A[:50].astype("f4"), b[:50])
    save_hdf5("2.h5", sparse.csr_array(A[50:]), b[None, 50:])
    assert_holds("?.h5", np.vstack([A[:50].astype("f4"), A[50:]]), b)
    assert ss.open("?.h5").shape.precision == np.finfo("f4").eps


def test_files_that_are_not_one_system():
    save_hdf5("1.h5", A, b)
    save_hdf5("2.h5", A[:, :2], b)
    save_hdf5("3.h5", A, b[:-1])
    refused("2 columns in 2.h5 but 3 in 1.h5", ["1.h5", "2.h5"])
    refused("In 3.h5, A has shape", ["1.h5", "3.h5"])
    refused("twice", ["1.h5", "./1.h5"])
    write("1.csv", csv_text(A[:, :2], b))
    write("2.csv", csv_text(A, b))
    write("3.csv", csv_text(A[:, :1], b))
    refused("2.csv has columns that 1.csv lacks: c2", "[12].csv")
    refused("3.csv has no column named 'c1'", "[13].csv")
    refused("No file matches", "*.parquet")
    refused("no Zarr store and has no Parquet files. It holds: 1.csv", ".")


def test_a_name_with_brackets_is_no_pattern():
    assert_holds(write("run [1].csv", csv_text(A, b)), A, b)


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"matrix": 3},
        {"columns": 1.5},
        {"columns": []},
    ],
)
def test_bad_options(options):
    refused(".", write("s.csv", csv_text(A, b)), **options)


@pytest.mark.parametrize("source", ["", "a\0b", "x" * 5000, "/dev/zero", [], 7, "nothing://a/b.h5"])
def test_bad_locations(source):
    refused(".", source)


@pytest.mark.parametrize("names", ["masks intensities", "positions intensities", "A b"])
def test_a_linear_system_is_not_taken_for_diffraction_frames(names, tmp_path):
    A, b = np.arange(12.0).reshape(6, 2), np.arange(6.0)
    others = (
        {"masks": np.ones((3, 2, 2)), "intensities": np.ones((3, 2, 2))} if "A" in names else {}
    )
    np.savez(tmp_path / "s.npz", **dict(zip(names.split(), (A, b), strict=True)), **others)
    assert_holds(tmp_path / "s.npz", A, b)
