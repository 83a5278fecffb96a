"""A text table is read right or refused. It is never read as other numbers."""

import gzip
import itertools

import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from tests.sources.writers import assert_holds, rows_of, warnings_of

pytestmark = pytest.mark.slow

SEPARATORS = [",", ";", "\t", "|", " "]
PADDINGS = ["{}", " {}", "{} ", " {} ", "{:>12}", "{:<12}"]


def random_cells(rng, decimals, mark):
    """Columns of counts and of readings, mostly of three digits, which look like groups."""
    columns = []
    for _ in range(rng.integers(2, 5)):
        digits = rng.choice([1, 2, 3, 3, 3, 4])
        values = rng.uniform(10 ** (digits - 1), 10**digits - 1, 12) * rng.choice([1, 1, 1, -1])
        places = rng.choice([0, decimals, decimals])
        columns.append([f"{value:.{places}f}" for value in values])
    cells = np.transpose(columns)
    return np.char.replace(cells, ".", mark).tolist(), cells.astype(float)


def outcomes(path, separator, mark, seeds):
    """Of a table in each padding and digit count, with a header or without."""
    for padding, decimals, seed in itertools.product(PADDINGS, range(6), seeds):
        rng = np.random.default_rng([seed, ord(separator), decimals, PADDINGS.index(padding)])
        has_header = rng.integers(2)
        cells, values = random_cells(rng, decimals, mark)
        if separator == mark:
            cells = [[f'"{cell}"' if mark in cell else cell for cell in row] for row in cells]
        rows = [[*"pqs"[: values.shape[1] - 1], "y"]] * has_header + cells
        text = "\n".join(separator.join(map(padding.format, row)) for row in rows)
        path.write_text(text)
        try:
            found, outcome = np.column_stack(rows_of(path, rhs=-1)), "read"
        except ss.StreamsolveError as error:
            assert "--decimal" in str(error), text
            told = mark if (values % 1).any() else "."
            found, outcome = np.column_stack(rows_of(path, rhs=-1, decimal=told)), "asked"
        assert np.array_equal(found, values), text
        yield outcome


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("separator", SEPARATORS)
def test_every_separator_padding_mark_and_digit_count(separator, mark, tmp_path):
    found = list(outcomes(tmp_path / "s.csv", separator, mark, seeds=[0]))
    assert found.count("read") > 0.5 * len(found)


@pytest.mark.parametrize("header", ["p, q, y\n", ""])
def test_a_space_after_a_comma_separates(header, tmp_path):
    (path := tmp_path / "s.csv").write_text(f"{header}512, 300, 123.456\n128, 700, 250.125\n")
    assert_holds(path, [[512, 300], [128, 700]], [123.456, 250.125], rhs=-1)


@pytest.mark.parametrize("name", ["s.csv", "s.csv.gz"])
@pytest.mark.parametrize("gap", ["", "NA", "ERR"])
@pytest.mark.parametrize("written", [slice(200, None), slice(200, 203), slice(-3, None)])
def test_a_column_that_begins_late_is_kept_or_told_of(name, gap, written, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.sources.formats.text.table._HEAD_BYTES", 500)
    monkeypatch.setattr("streamsolve.sources.formats.text.table._PROBE_BYTES", 50)
    late = np.full(500, np.nan)
    late[written] = np.arange(500)[written] / 4
    frame = pd.DataFrame({"p": 1.5, "late": late, "y": 2.5})
    text = frame.to_csv(index=False, na_rep=gap).encode()
    (path := tmp_path / name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    if written == slice(200, None):
        assert_holds(path, frame[["p", "late"]], frame.y)
    else:
        assert "late" in warnings_of(path)
    assert_holds(path, frame[["p", "late"]], frame.y, columns="p,late")


@pytest.mark.parametrize("length", [1, 512, 4096, 200_000])
@pytest.mark.parametrize("place", ["before", "between", "inside", "after"])
def test_a_power_cut_spoils_at_most_one_row(length, place, tmp_path):
    values = np.arange(90).reshape(30, 3) + 0.25
    lines = [b"p,q,y\n", *(b"%r,%r,%r\n" % tuple(row) for row in values.tolist())]
    at = {"before": 0, "between": len(b"".join(lines[:4])), "after": len(b"".join(lines))}
    at = at.get(place, at["between"] + 2)
    text = b"".join(lines)
    (path := tmp_path / "s.csv").write_bytes(text[:at] + bytes(length) + text[at:])
    found = np.column_stack(rows_of(path))
    is_whole = np.isfinite(found).all(axis=1)
    assert np.array_equal(found[is_whole], np.delete(values, [3] * (place == "inside"), axis=0))
    assert "NUL" in warnings_of(path)


@pytest.mark.parametrize("levels", [[["a", "b"], range(4)], [range(2), range(4)], [range(2)] * 3])
def test_every_level_of_an_unnamed_index_is_left_out(levels, tmp_path):
    values = np.arange(24).reshape(8, 3) + 0.5
    frame = pd.DataFrame(values, pd.MultiIndex.from_product(levels), ["p", "q", "y"])
    frame.to_csv(path := tmp_path / "s.csv")
    assert_holds(path, values[:, :2], values[:, 2])
    assert "row labels" in warnings_of(path)


def test_an_unnamed_level_after_a_named_one(tmp_path):
    (path := tmp_path / "s.csv").write_text("run,,p,y\n1,0,0.5,2\n1,1,1.5,3\n")
    assert_holds(path, [[1, 0.5], [1, 1.5]], [2, 3])
    assert "1 (row labels)" in warnings_of(path)


def labview(separator, mark, segments):
    def segment(rows):
        settings = ["", "Channels\t2\t\t", "Samples\t4\t4\t", "X0\t0.0E+0\t0.0E+0\t"]
        lines = [*settings, "Delta_X\t0.5\t0.5\t", "***End_of_Header***\t\t\t"]
        return [*lines, "X_Value\tVolts\ty\tComment", *("\t".join(map(str, row)) for row in rows)]

    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", "Decimal_Separator\t."]
    lines += ["***End_of_Header***\t", *(line for rows in segments for line in segment(rows))]
    return "\r\n".join(lines).replace(".", mark).replace("\t", separator)


@pytest.mark.parametrize(("separator", "mark"), ["\t.", "\t,", ",."])
@pytest.mark.parametrize("segments", [1, 3])
def test_labviews_blocks_of_settings(separator, mark, segments, tmp_path):
    values = np.arange(36).reshape(12, 3) + 1.125
    text = labview(separator, mark, values.reshape(segments, -1, 3).tolist())
    (path := tmp_path / "s.lvm").write_text(text)
    assert_holds(path, values[:, :2], values[:, 2])
    assert_holds(path, values[:, 1:2], values[:, 2], columns="Volts")


@pytest.mark.parametrize("rows", [5, 20_000])
def test_a_separator_at_each_rows_end_makes_no_last_column(rows, tmp_path):
    (path := tmp_path / "s.csv").write_text("1.5,2.5,\n" * rows)
    assert_holds(path, [[1.5]] * rows, [2.5] * rows, rhs=-1)
