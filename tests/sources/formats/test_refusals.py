"""What cannot be read right is refused under its true name."""

import gzip
import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamsolve as ss
from streamsolve.sources.files.ledger import Line, is_unreadable
from tests.sources.writers import assert_holds, rows_of, warnings_of

FRAME = pd.DataFrame({"p": np.arange(9.0), "y": 2 * np.arange(9.0)})
FOREIGN = {
    "FITS": lambda path: path.write_bytes(gzip.compress(b"SIMPLE  =    T".ljust(2880))),
    "Stata": FRAME.to_stata,
    "ORC": FRAME.to_orc,
    "pickle": FRAME.to_pickle,
    "Iceberg": lambda path: (
        (path / "metadata").mkdir(parents=True) or (path / "metadata/v1.metadata.json").touch()
    ),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_named(name, tmp_path):
    FOREIGN[name](tmp_path / "s")
    with pytest.raises(ss.StreamsolveError, match=f"s is [a-z ]*{name}"):
        ss.open(tmp_path / "s")


@pytest.mark.parametrize("name", ["SIMPLE", "ORC", "root", "GRIB", "Obj"])
def test_a_column_may_have_the_name_of_a_signature(name, tmp_path):
    FRAME.rename(columns={"p": name}).to_csv(tmp_path / "s", sep="\t", index=False)
    assert ss.open(tmp_path / "s").names == [name]


def test_libsvm_with_several_labels(tmp_path):
    (path := tmp_path / "s.svm").write_text("1 1:0.5\n1,3 2:0.5\n2 1:1 2:2\n")
    with pytest.raises(ss.StreamsolveError, match="several labels"):
        ss.open(path)


@pytest.mark.parametrize("row", ['{"p": 1.5, "y": 2}', "2 1:1.5"])
def test_every_line_of_json_and_libsvm_is_counted(row, tmp_path):
    lines = [row, "", f"# {row}", row, row[:-4] + ":", "# the end", row]
    (path := tmp_path / "s").write_text("\n".join(lines))
    with ss.open(path) as source:
        expected = {Line.ROW: 3, Line.UNREADABLE: 1, Line.COMMENT: 2, Line.BLANK: 1}
        assert +source.provenance.lines[""] == Counter(expected)
    assert is_unreadable(rows_of(path)[1]).tolist() == [False, False, True, False]
    assert all(words in warnings_of(path) for words in ("first is row 2", "comments that hold"))


@pytest.mark.parametrize("first", [b"p,y\n1,2\n", b'{"p": 1, "y": 2}\n' * 2, b"2 1:1\n" * 2])
def test_a_line_just_past_the_limit(first, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.formats.text.lines.MAX_LINE_BYTES", 5000)
    (path := tmp_path / "s").write_bytes(first * 900 + b"7" * 5001 + b"\n" + first)
    for size in ("text.table._MOST_CHUNK", "libsvm._CHUNK", "columnar.json_lines._CHUNK"):
        monkeypatch.setattr(f"streamsolve.sources.formats.{size}_BYTES", 1000)
    with pytest.raises(ss.StreamsolveError, match="line longer than the limit"):
        ss.open(path)


def test_json_lines_with_a_new_field_in_each(tmp_path):
    lines = (json.dumps({f"k{at}": 1, "p": at, "y": at}) for at in range(10_050))
    (path := tmp_path / "s.jsonl").write_text("\n".join(lines))
    with pytest.raises(ss.StreamsolveError, match="more than 10,000 fields"):
        ss.open(path)


@pytest.mark.process
def test_tables_do_not_count_as_open_files(tmp_path):
    for at in range(45):
        FRAME.to_feather(tmp_path / f"{at}.a")
        FRAME.to_hdf(tmp_path / f"{at}.b", key="t", complib="blosc", complevel=5)
    program = (
        "import resource, streamsolve as ss; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40));"
        "print([ss.open(pattern).shape.rows for pattern in ('*.b', '*.a')])"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert run.stdout == b"[405, 405]\n", run.stderr


SAVERS = {
    "netcdf4": xr.Dataset.to_netcdf,
    "classic": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "zarr": lambda data, path: data.to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("form", SAVERS)
def test_files_must_agree_in_their_axes(form, tmp_path):
    A = np.arange(36.0).reshape(9, 2, 2)
    first = xr.Dataset(
        {"A": (("time", "nm", "arm"), A), "b": ("time", FRAME.y)}, {"nm": [450.0, 550.0]}
    )
    later = {
        "same": first.assign_coords(time=FRAME.p.to_numpy()),
        "shifted": first.assign_coords(nm=[451.0, 551.0]),
        "reversed": first.isel(nm=[1, 0]),
        "transposed": first.transpose("time", "arm", "nm"),
    }
    for name, data in {"1": first, **later}.items():
        SAVERS[form](data, tmp_path / name)
    pairs = {name: [tmp_path / "1", tmp_path / name] for name in later}
    assert_holds(pairs["same"], np.tile(A.reshape(9, 4), (2, 1)), np.tile(FRAME.y, 2))
    assert not warnings_of(pairs["same"]) and "other values" in warnings_of(pairs["shifted"])
    for name in ("reversed", "transposed"):
        with pytest.raises(ss.StreamsolveError, match="another order"):
            ss.open(pairs[name])
