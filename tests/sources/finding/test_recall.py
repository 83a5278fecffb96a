"""Tables that a checkpoint remembers give the same rows, and are decoded only if those are read."""

import os

import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from streamsolve.sources.finding import across_files
from streamsolve.sources.growth import records_of
from tests.sources.writers import read_all

OPTIONS = {"categories": "site", "weights": "w", "missing": -200}
SAVE = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}
TEXTS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "titled": lambda frame: (
        "Log\r\n\r\n" + frame.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    ),
    "jsonl": lambda frame: frame.to_json(orient="records", lines=True),
}


def table(seed, rows=40):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(1, 9, (rows, 3)).round(5), columns=["p", "w", "y"])
    frame.loc[[3, rows - 2], "p"] = np.nan, -200
    return frame.assign(site=rng.choice([f"s{seed}", "usual"], rows), note="text")


@pytest.fixture
def opened(monkeypatch):
    """Each file that is opened, with the byte that it is read from."""
    seen, real = [], across_files.open_catalog

    def spy(file, reading):
        seen.append((file.path.name, file.first_byte))
        return real(file, reading)

    monkeypatch.setattr(across_files, "open_catalog", spy)
    return seen


def remembered(source, **options):
    with ss.open(source, **OPTIONS | options) as rows:
        return records_of(rows)


def assert_as_fresh(source, place, **options):
    with ss.open(place, **OPTIONS | options) as fresh:
        assert (source.names, source.shape) == (fresh.names, fresh.shape)
        np.testing.assert_equal(*(vars(it.read([(0, it.rows)])) for it in (source, fresh)))
        return fresh.provenance.warnings


@pytest.mark.parametrize("kind", SAVE)
def test_only_a_new_file_is_decoded(kind, tmp_path, opened):
    pattern, known = str(tmp_path / "*"), None
    for day in (1, 3, 2, 0):
        SAVE[kind](table(day), tmp_path / f"{day}.{kind}")
        opened.clear()
        with ss.open(pattern, **OPTIONS, _known=known) as source:
            known = records_of(source)
            assert opened == [(f"{day}.{kind}", 0)]
            warnings = assert_as_fresh(source, pattern)
            assert day != 0 or len(source.provenance.warnings) == len(warnings) > 1


@pytest.mark.parametrize("kind", TEXTS)
def test_a_log_is_read_on_from_wherever_its_writer_had_got_to(kind, tmp_path, opened):
    data, path, known = TEXTS[kind](table(0, 200)).encode(), tmp_path / "log", None
    ends = [at + 1 for at in range(len(data)) if data[at] == ord("\n")]
    cuts = [ends[30], ends[50], ends[70] + 14, ends[70] + 17, ends[90] - 1, ends[120], len(data)]
    for before, size in zip([0, *cuts], cuts, strict=False):
        path.write_bytes(data[:size])
        opened.clear()
        with ss.open(path, **OPTIONS, _known=known) as source:
            known = records_of(source)
            assert before - 100 < opened[0][1] <= before
            assert len(opened) == 1 or size == cuts[3]
            assert_as_fresh(source, path)


@pytest.mark.parametrize("change", ["an edit", "an edit and rows", "other options", "a total"])
def test_what_may_differ_is_decoded_again(change, tmp_path, opened):
    text, options = TEXTS["csv"](table(0)), {}
    (path := tmp_path / "log.csv").write_text(text + "1,2,3,total,\n" * (change == "a total"))
    known, stamp = remembered(path), path.stat()
    if change == "other options":
        options = {"missing": 7}
    else:
        edited = path.read_text() if change == "a total" else text.replace("usual", "other", 1)
        path.write_text(edited + "1,2,3,usual,\n" * (change != "an edit"))
        os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    opened.clear()
    with ss.open(path, **OPTIONS | options, _known=known) as source:
        assert opened == [("log.csv", 0)]
        assert_as_fresh(source, path, **options)


def test_a_new_file_with_other_columns_is_refused_as_ever(tmp_path):
    SAVE["csv"](table(0), tmp_path / "1.csv")
    known = remembered(pattern := str(tmp_path / "*"))
    SAVE["csv"](table(1).assign(q=1.0), tmp_path / "2.csv")
    with pytest.raises(ss.StreamsolveError, match=r"2\.csv has columns that .* lacks: q"):
        ss.open(pattern, **OPTIONS, _known=known)


def test_a_remembered_file_that_has_rotted_has_corrupt_rows(tmp_path):
    for day in range(5):
        SAVE["parquet"](table(day).dropna().query("p > 0"), tmp_path / f"{day}.parquet")
    known = remembered(pattern := str(tmp_path / "*"))
    with ss.open(pattern, **OPTIONS, _known=known) as source:
        os.truncate(tmp_path / "2.parquet", 100)
        assert np.flatnonzero(np.isnan(read_all(source)[1])).tolist() == list(range(76, 114))
        assert f"rows 0 to 37 of {tmp_path / '2.parquet'}" in source.provenance.all_warnings()[0]
