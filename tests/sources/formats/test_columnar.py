"""Arrow, JSON Lines and partitioned Parquet."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsolve as ss
from streamsolve.sources.files.spool import Spool
from tests.sources.writers import assert_holds, rows_of, save_arrow, warnings_of

NAN = np.nan


def names_of(source, **options):
    with ss.open(source, **options) as opened:
        return opened.names


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
@pytest.mark.parametrize("compression", [None, "zstd"])
@pytest.mark.parametrize("rows", [300, 3000])
def test_arrows_types_and_nulls(new, compression, rows, tmp_path):
    count = np.arange(5000)
    columns = {
        "short": pa.array(count, pa.int16()),
        "single": pa.array(count / 4, pa.float32()),
        "flag": count % 3 == 0,
        "gaps": pa.array(count, mask=count % 7 == 3),
        "coded": pa.array(count % 5 * 10).dictionary_encode(),
        "site": np.where(count % 2, "north", "east"),
        "y": count * 0.1,
    }
    path = save_arrow(tmp_path / "s.bin", pa.table(columns), new, rows, compression)
    A = np.c_[
        count, count / 4, count % 3 == 0, np.where(count % 7 == 3, NAN, count), count % 5 * 10
    ]
    assert_holds(path, A[:, :4], count * 0.1)
    assert_holds(path, A, count * 0.1, columns="short,single,flag,gaps,coded")
    assert_holds(
        path,
        np.c_[count / 4, 1 - count % 2, count % 2],
        count,
        columns="single",
        rhs="short",
        categories="site",
    )
    assert "714 in gaps" in warnings_of(path) and "site (not numbers" in warnings_of(path)


@pytest.mark.parametrize("compression", ["uncompressed", "lz4"])
@pytest.mark.parametrize(
    "save", [pd.DataFrame.to_feather, lambda f, path, **o: pl.from_pandas(f).write_ipc(path, **o)]
)
def test_only_a_compressed_arrow_file_is_spooled(compression, save, tmp_path, monkeypatch):
    spooled, append = [], Spool.append
    monkeypatch.setattr(Spool, "append", lambda *call: (spooled.append(call), append(*call)))
    frame = pd.DataFrame({"p": np.arange(5000), "note": "x", "y": 0.5})
    save(frame, tmp_path / "s.arrow", compression=compression)
    assert_holds(tmp_path / "s.arrow", frame[["p"]], frame.y)
    assert bool(spooled) == (compression == "lz4")


def test_arrow_as_polars_writes_it(tmp_path):
    frame = pl.DataFrame({"p": [1, 2], "site": ["b", "a"], "kind": ["x", "z"], "y": [0.5, None]})
    frame.with_columns(pl.col("kind").cast(pl.Categorical)).write_ipc(path := tmp_path / "s.arrow")
    assert_holds(path, [[1, 0, 1, 0], [2, 1, 0, 1]], [0.5, NAN], categories="site,kind")


def test_an_arrow_stream_that_is_cut_short(tmp_path):
    table = pa.table({"p": np.arange(100.0), "y": np.ones(100)})
    data = (path := save_arrow(tmp_path / "s.arrows", table, pa.ipc.new_stream, 50)).read_bytes()
    path.write_bytes(data[:-8])
    assert "cut short" in warnings_of(path)
    path.write_bytes(data[:-100])
    with pytest.raises(ss.StreamsolveError, match="truncated or damaged"):
        ss.open(path)


@pytest.fixture
def lines(tmp_path):
    def save(*rows):
        texts = (row if isinstance(row, str) else json.dumps(row) for row in rows)
        (tmp_path / "s.jsonl").write_text("\n".join(texts))
        return tmp_path / "s.jsonl"

    return save


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"y": 3, "q": 2, "p": 1}', [1, 2, 3]),
        ('{"p": 1, "y": 3}', [1, NAN, 3]),
        ('{"p": null, "q": NaN, "y": 3}', [NAN, NAN, 3]),
        ('{"p": "1.5", "q": "unavailable", "y": true}', [1.5, NAN, 1]),
        ('{"p": 1, "q": 2, "y": 3, "note": {"by": "x"}}', [1, 2, 3]),
        ('{"p": 1, "q": {"r": 2}, "y": 100000000000000000000}', [1, NAN, 1e20]),
        ('  {"p": 1, "q": 2, "y": 3}\r', [1, 2, 3]),
        ('{"p": 1, "q": 2, "y": 3', [NAN] * 3),
        ('{"p": 1, "q', [NAN] * 3),
        ('{"p": 1, "q": {"p": 1, "q": 2, "y": 3}', [NAN] * 3),
        ('{"p": ' + "[" * 100_000, [NAN] * 3),
    ],
    ids=lambda value: str(value)[:40],
)
@pytest.mark.parametrize("at", [0, 15, 30])
def test_an_odd_json_line_affects_its_own_row_alone(line, expected, at, lines):
    values = (np.arange(90).reshape(30, 3) + 0.5).tolist()
    rows = [dict(zip("pqy", row, strict=True)) for row in values]
    path = lines(*rows[:at], line, *rows[at:])
    whole = np.insert(values, at, expected, axis=0)
    assert_holds(path, whole[:, :2], whole[:, 2], columns="p,q")
    assert sorted(names_of(path)) == ["p", "q"]
    assert ("garbled" in warnings_of(path)) == np.isnan(expected).any()


def test_nested_fields_vectors_and_bare_lists(lines):
    path = lines(*({"t": "09:00", "e": {"volts": k}, "v": [k, 2 * k], "y": 1} for k in range(3)))
    assert names_of(path) == ["e.volts", "v[0]", "v[1]"]
    assert_holds(path, np.outer(range(3), [1, 1, 2]), [1, 1, 1])
    assert_holds(lines([1, 2, 3], [4, 5, 6]), [[1, 2], [4, 5]], [3, 6], rhs=-1)


def test_comments_and_the_brackets_of_a_list_are_no_rows(lines):
    rows = ['{"p": 1, "y": 2},', '{"p": 3, "y": 4},', "", '{"p": 5, "y": 6}']
    assert_holds(lines("// run 7", "[", *rows, "]"), [[1], [3], [5]], [2, 4, 6])


@pytest.mark.parametrize("name", ["SITE", 1])
def test_json_labels_in_many_stretches(name, lines, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.formats.columnar.json_lines._CHUNK_BYTES", 200)
    sites = ["b"] * 20 + [None] * 20 + ["a", 7] * 5
    path = lines(*({"p": 1, "site": s, "y": 2} if s else {"p": 1, "y": 2} for s in sites))
    A = rows_of(path, categories=[name])[0][:, 1:]
    assert A[[0, 19, 40, 49]].tolist() == [[0, 0, 1], [0, 0, 1], [0, 1, 0], [1, 0, 0]]
    assert np.isnan(A).any(axis=1).tolist() == [site is None for site in sites]


def test_a_json_field_that_begins_late(lines, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.formats.columnar.json_lines._CHUNK_BYTES", 200)
    path = lines(*[{"p": 1, "y": 2}] * 50, *[{"p": 1, "q": 5, "y": 2}] * 49, {"p": 1, "rare": 7})
    assert_holds(path, np.c_[[1] * 100, [NAN] * 50 + [5] * 49 + [NAN]], [2] * 99 + [NAN])
    assert "rare (in only 1 of 100 rows)" in warnings_of(path)


@pytest.mark.parametrize("options", [{}, {"orient": "records"}, {"orient": "split"}, {"indent": 2}])
def test_one_json_document_is_refused_with_the_way_out(options, tmp_path):
    pd.DataFrame({"p": [1, 2, 3], "y": [4, 5, 6]}).to_json(path := tmp_path / "s.json", **options)
    with pytest.raises(ss.StreamsolveError, match="lines=True"):
        ss.open(path)


def test_json_with_too_many_fields(lines):
    with pytest.raises(ss.StreamsolveError, match="10,000 fields"):
        ss.open(lines(dict.fromkeys(map(str, range(10_001)), 1)))


@pytest.fixture
def partitioned(tmp_path):
    sites = ["a/b", "a/b", "x y=%", "x y=%", None]
    table = pa.table(
        {"p": [1, 2, 3, 4, 5], "site": sites, "gain": [-1.5, 2, 2, 10, 2], "y": [0] * 5}
    )
    pq.write_to_dataset(table, tmp_path / "t", partition_cols=["site", "gain"])
    return tmp_path / "t"


def sorted_rows(source, **options):
    A = rows_of(source, **options)[0]
    return A[np.argsort(A[:, 0])]


def test_a_partition_joins_only_when_named_and_is_told_of(partitioned):
    for source in (partitioned, f"{partitioned}/*/*/*.parquet"):
        assert names_of(source) == ["p"]
        assert "site (a partition" in warnings_of(source) and "gain (a" in warnings_of(source)
        assert "site (a partition" in warnings_of(source, columns="p,gain")
        assert sorted_rows(source, columns="p,gain")[:, 1].tolist() == [-1.5, 2, 2, 10, 2]


def test_a_partition_as_a_category(partitioned):
    assert names_of(partitioned, categories="site") == ["p", "site=a/b", "site=x y=%"]
    A = sorted_rows(partitioned, categories="site")
    assert A[:4, 1:].tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]] and np.isnan(A[4]).any()
    with pytest.raises(ss.StreamsolveError, match="--categories"):
        ss.open(partitioned, columns="p,site")


@pytest.mark.parametrize("nulls", [1, 3000])
@pytest.mark.parametrize("save", [pq.write_table, lambda table, path: save_arrow(path, table)])
def test_a_column_of_lists_that_begins_with_nulls(nulls, save, tmp_path):
    save(
        pa.table({"v": [None] * nulls + [[], [1, 2], [3, 4]], "y": [1] * (nulls + 3)}),
        tmp_path / "s",
    )
    assert_holds(tmp_path / "s", [[NAN, NAN]] * (nulls + 1) + [[1, 2], [3, 4]], [1] * (nulls + 3))
