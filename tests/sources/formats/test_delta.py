"""A Delta table is the files that its log lists."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

import streamsolve as ss
from tests.sources.writers import assert_holds, rows_of, warnings_of


def frame(start, slope, site="a b"):
    u = np.arange(start, start + 5.0)
    return pd.DataFrame({"u": u, "y": slope * u, "site": site})


@pytest.fixture
def table(tmp_path):
    write_deltalake(path := tmp_path / "lake" / "table", frame(0, 20), partition_by=["site"])
    write_deltalake(path, frame(0, 2), mode="overwrite")
    write_deltalake(path, frame(5, 2, "10%"), mode="append")
    return path


def test_replaced_and_deleted_rows_are_not_read(table):
    u = np.arange(10.0)
    assert_holds(table, u[:, None], 2 * u)
    assert ss.open(table, categories="site").names == ["u", "site=10%", "site=a b"]
    DeltaTable(table).delete("u = 3")
    for source in (table, table.parent, f"{table}/*/*.parquet"):
        assert sorted(rows_of(source)[1]) == np.delete(2 * u, 3).tolist()
    assert "no longer has" in warnings_of(table.parent)
    assert "no longer has" not in warnings_of(table)


def test_a_file_that_the_log_lists_must_be_there(table):
    shutil.rmtree(next(table.glob("site=10*")))
    with pytest.raises(ss.StreamsolveError, match="which is not there"):
        ss.open(table)


def test_a_log_cannot_lead_out_of_its_folder(table):
    added = {"path": "../other.parquet", "partitionValues": {"site": "a"}, "size": 1}
    added |= {"modificationTime": 1, "dataChange": True}
    (table / "_delta_log" / f"{3:020}.json").write_text(json.dumps({"add": added}))
    with pytest.raises(ss.StreamsolveError, match="Delta table"):
        ss.open(table)


def test_without_its_library_the_extra_is_named(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ss.StreamsolveError, match=r"streamsolve\[delta\]"):
        ss.open(table)
