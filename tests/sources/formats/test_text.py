"""Text tables as people, Windows and spreadsheets save them."""

import csv
import io
import re
import tempfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsolve as ss
from streamsolve.sources.formats.text.numbers import value_of
from tests.sources.writers import assert_holds, csv_text, rows_of, warnings_of

NAN = np.nan
VALUES = np.round(np.random.default_rng(0).standard_normal((40, 3)) * [1, 5000, 30], 2)
A, b = VALUES[:, :2], VALUES[:, 2]
NAMES = ["flow", "temp °C"]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "s.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "s.csv"

    return save


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a short file has a sample, a rest and many chunks, as a long one does."""
    for name, size in {"_HEAD_BYTES": 300, "_PROBE_BYTES": 1, "_MOST_CHUNK_BYTES": 97}.items():
        monkeypatch.setattr(f"streamsolve.sources.formats.text.table.{name}", size)


def table(separator=",", cell=str, before="", header=None, after="", end="\n", line="{}"):
    rows = (
        line.format(separator.join(map(cell, row)), at + 1)
        for at, row in enumerate(VALUES.tolist())
    )
    names = separator.join([*NAMES, "y"]) if header is None else header
    return f"{before}{end.join([names, *rows])}{end}{after}"


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def with_line(text, at, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:at], line, *lines[at:]])


FORMS = {
    "plain": table(),
    "semicolons": table(";"),
    "tabs": table("\t"),
    "bars": table("|"),
    "aligned": table(" ", "{:12}".format, header='  flow   "temp °C"\ty ', line="{} "),
    "spaces after commas": table(", "),
    "decimal commas": table(";", lambda v: str(v).replace(".", ",")),
    "decimal commas and tabs": table("\t", lambda v: str(v).replace(".", ",")),
    "decimal commas and spaces": table(" ", german, header='flow "temp °C" y'),
    "quoted decimal commas": table(",", lambda v: f'"{v}"'.replace(".", ",")),
    "thousands points": table(";", german),
    "thousands commas": table(",", '"{:,}"'.format),
    "thousands spaces": table(";", lambda v: german(v).replace(".", "\xa0")),
    "brackets": table(cell=lambda v: f"({-v})" if v < 0 else f"${v}"),
    "minus signs": table(cell=lambda v: f"{v:+}".replace("-", "−")),
    "fortran": table(cell=lambda v: f"{v:.8E}".replace("E", "D")),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table("\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "windows": table(";", end="\r\n").encode("cp1252"),
    "old mac": table(end="\r"),
    "blank lines": table(end="\n\n", after="  \n\n"),
    "no last line end": table().rstrip(),
    "title": table(before="Run 7, 2024\n\n"),
    "padded title": table(";", before="Results;;\n;;\n"),
    "settings": table(before="Rate,100,\nGain,2,\nOperator,Kim,\nOffset,0.5,\n\n"),
    "comments": with_line(table(before="# made by hand\n# 1,2,3\n"), 9, "# paused, 2, 3\n"),
    "commented header": table(header="# flow,temp °C,y"),
    "excel's hint": table(";", before="sep=;\n"),
    "fence": table(before="```csv\n", after="```\n"),
    "groups": table(before="inputs,,output\n"),
    "units": with_line(table(), 1, "l/s,°C,kW\n"),
    "rule": with_line(table("|"), 1, "----|---|---\n"),
    "empty rows": with_line(table(after=",,\n,,\n"), 20, ",,\n"),
    "empty columns": table(";", header="flow;temp °C;y;;", line="{};;"),
    "rows end in a separator": table(line="{},"),
    "the header ends in one": table(header="flow,temp °C,y,"),
    "letter case": table(header="flow , temp °C , Y"),
    "a break in a name": table(header='flow,"temp\n°C",y'),
    "write.table": table(" ", header='"flow" "temp °C" "y"', line='"{1}" {0}'),
    "write.csv": table(header='"","flow","temp °C","y"', line='"{1}",{0}'),
    "pandas": pd.DataFrame(VALUES, columns=[*NAMES, "y"]).to_csv(),
    "dates and notes": table(
        header="day,flow,temp °C,y,note", line='1 Jan 2024,{},"a, ""b""\n1,2,3,4,5"'
    ),
    "inches": table(header="flow,temp °C,y,pipe", line='{},5" wide'),
    "totals": table(header="site,flow,temp °C,y", line="s{1},{0}", after="Total,1,2,3\n"),
    "dashes for units": table(header="site,flow,temp °C,y\n,-,-,-", line="s{1},{0}"),
    "day numbers": table(header="Date,flow,temp °C,y", line="45306,{}"),
    "a note on one row": table(header="flow,temp °C,y,note").replace(f"{b[3]}\n", f"{b[3]},hot\n"),
    "joined files": with_line(table(), 21, "flow,temp °C,y\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(form, saved):
    assert_holds(path := saved(FORMS[form]), A, b)
    assert ss.open(path).names == NAMES
    assert "garbled" not in warnings_of(path)


@pytest.mark.parametrize("form", FORMS)
def test_and_wherever_chunks_are_cut(form, saved, small_chunks):
    assert_holds(saved(FORMS[form]), A, b)


def test_without_a_header(saved):
    path = saved(table(header="").lstrip())
    assert_holds(path, A, b, rhs="-1")
    assert_holds(path, VALUES[:, 1:], VALUES[:, 0], rhs=0)
    with pytest.raises(ss.StreamsolveError, match=r"--rhs.*0, 1, 2.*numbered from 0"):
        ss.open(path)


@pytest.mark.parametrize("first", ["1.5,oops,2.5", "NA,NA,NA", "1.5,,2.5"])
def test_a_bad_first_row_is_no_header(first, saved):
    found, _ = rows_of(saved(table(header=first)), rhs=2)
    assert np.isnan(found[0, 1]) and np.array_equal(found[1:], A)


@pytest.mark.parametrize("header", ["0,1,2", "0,1,y", "400.5,401,y", "2023,2024,total"])
def test_names_that_are_numbers(header, saved):
    assert_holds(saved(table(header=header)), A, b, rhs=-1)


def test_pandas_own_names_and_index(saved):
    assert_holds(saved(pd.DataFrame([[5, 7], [6, 9]]).to_csv()), [[5], [6]], [7, 9], rhs=-1)


@pytest.mark.parametrize("first", ["b,ERR,5,6", "2024-01-01,ERR,ERR,ERR"])
def test_a_bad_first_row_with_a_label_is_still_a_row(first, saved):
    found, _ = rows_of(saved(table(header=f"site,flow,temp,y\n{first}", line="s{1},{0}")))
    assert np.isnan(found[0, 0]) and np.array_equal(found[1:], A)


BAD_LINES = [
    "1,,3",
    "1,NA,3",
    "1,#DIV/0!,3",
    "#N/A,2,3",
    "1,about 2,3",
    "1,2",
    "1,2,3,4",
    "ERR,ERR,ERR",
]


@pytest.mark.parametrize("line", [*BAD_LINES, '1,"2,3', "1,2\0\xff,3", "1,inf,3", "lost"])
@pytest.mark.parametrize("at", [0, 17, 40])
def test_a_bad_line_is_one_counted_corrupt_row(line, at, saved):
    path = saved(with_line(table(), at + 1, f"{line}\n"))
    found_A, found_b = rows_of(path)
    assert not np.isfinite(found_A[at]).all()
    assert np.array_equal(np.delete(np.c_[found_A, found_b], at, axis=0), VALUES)
    assert re.search(rf"the first i[ns] row {at}\b", warnings_of(path))


@pytest.mark.parametrize(
    ("separator", "late"), [(",", "2.5"), (";", "2,5"), (";", "2.5"), ("\t", "2,5")]
)
def test_whole_numbers_and_then_a_decimal(separator, late, saved, small_chunks):
    text = "x,y\n" + "1,2\n" * 300
    found, _ = rows_of(saved(f"{text.replace(',', separator)}{late}{separator}3\n"))
    assert found[-1, 0] == 2.5


def test_a_column_that_fails_at_first_is_kept(saved):
    lines = ["x,z,y\n", "1.5,ERR,2\n" * 9000, *(f"1.5,{at},2\n" for at in range(30000))]
    found, _ = rows_of(saved("".join(lines)))
    assert found.shape == (39000, 2) and np.isnan(found[:, 1]).sum() == 9000


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("x;y\n1.234;1\n2.345;2\n", 1.234, 1234),
        ('x,y\n"1,234",1\n5,2\n', 1234, 1.234),
        ("x\ty\n1,234\t1\n", 1234, 1.234),
        ("x\ty\n1.234\t1\n955\t2\n", 1.234, 1234),
        ("x;y\n" + "1,234;0,5\n955;2\n" * 5, 1234, 1.234),
    ],
)
def test_a_doubtful_mark_is_asked_for(text, with_point, with_comma, saved):
    with pytest.raises(ss.StreamsolveError, match=r"column x .* may mean .* --decimal"):
        ss.open(path := saved(text))
    assert rows_of(path, decimal=".")[0][0, 0] == with_point
    assert rows_of(path, decimal=",")[0][0, 0] == with_comma
    assert ss.open(path, decimal="comma").provenance.recipe["decimal"] == ","


def test_points_that_nothing_speaks_against(saved):
    assert_holds(path := saved("x,y\n1.234,1\n955,2\n"), [[1.234], [955]], [1, 2])
    assert not warnings_of(path)
    assert_holds(path := saved("x\ty\n1.234\t1\n2.345\t2\n"), [[1.234], [2.345]], [1, 2])
    assert "--decimal" in warnings_of(path)


def test_other_columns_settle_the_mark(saved):
    assert_holds(saved("x;y\n1.234;0,5\n2.345;1,25\n"), [[1234], [2345]], [0.5, 1.25])
    assert_holds(saved("x;y\n1.234;0.5\n2.345;1.25\n"), [[1.234], [2.345]], [0.5, 1.25])


def test_one_column_with_decimal_commas(saved, tmp_path):
    np.save(matrix := tmp_path / "A.npy", A[:3])
    assert_holds(matrix, A[:3], [1.5, NAN, 3], rhs=saved("y\n1,5\nNA\n3\n"))
    assert_holds(matrix, A[:3], [NAN, 1.5, NAN], rhs=saved('y\n""\n1.5\n""\n'))
    assert_holds(matrix, A[:3], [1.5, 2.25, 3.5], rhs=saved("y\n1,5\n2,25\n3,5\n"))
    with pytest.raises(ss.StreamsolveError, match="one number or two"):
        ss.open(matrix, rhs=saved("1,5\n2,25\n3,5\n"))
    assert_holds(matrix, A[:3], [1.5, 2.25, 3.5], rhs=saved("1,5\n2,25\n3,5\n"), decimal=",")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n1,5,2,5\n3,25,4,5\n", "2 names, but the rows have 4 cells"),
        ("x,y\n1.5,2.5,7.5\n3.5,4.5,8.5\n", "2 names, but the rows have 3 cells"),
        ("x,y\n", "no rows of numbers"),
        ("x,y\nred,1\nblue,2\n", "no column of numbers.*text such as 'red'"),
        ("x,y\n1,red\n2,blue\n", "Column y .* unusable"),
    ],
)
def test_refusals_name_the_cause(text, words, saved):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.open(saved(text))


def test_a_line_past_the_limit(saved):
    with pytest.raises(ss.StreamsolveError, match="limit of 16MB"):
        ss.open(saved(b"1," * 8_200_000))


def test_columns_left_out_are_named_unless_others_were_chosen(saved):
    path = saved(FORMS["dates and notes"])
    assert "day (dates or times), note (text such as" in warnings_of(path)
    assert not warnings_of(path, columns="flow")
    assert not warnings_of(saved(FORMS["empty columns"]))


def test_another_code_page(saved):
    path = saved("расход;цель\n1,5;2\n".encode("cp1251"))
    with pytest.raises(ss.StreamsolveError, match="--encoding"):
        ss.open(path, rhs="цель")
    assert ss.open(path, rhs="ЦЕЛЬ", encoding="cp1251").names == ["расход"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("12.5%", 0.125),
        ("TRUE", 1),
        ("１２", 12),
        ("3-", -3),
        ("1'234.5", 1234.5),
        ("-€5", -5),
        (".5", 0.5),
    ]
    + [
        (text, NAN) for text in ("10²", "1_000", "1.2.3", "12 34", "(-3)", "1e", "0x10", "3d6", "-")
    ],
)
def test_cells(cell, value):
    np.testing.assert_equal(value_of(cell, "."), value)


@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.text('ab "\n,;', max_size=6)),
        min_size=2,
        max_size=30,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_wrote_is_read_to_the_bit(rows, separator, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    numbers = np.clip([x for x, _ in rows], -1e308, 1e308).tolist()
    writer.writerows(
        [
            ("x", "note", "y"),
            *((x, f"n{note}", 0.5) for x, (_, note) in zip(numbers, rows, strict=True)),
        ]
    )
    with tempfile.NamedTemporaryFile() as file:
        file.write(text.getvalue().encode())
        file.flush()
        assert rows_of(file.name)[0][:, 0].tolist() == numbers


def test_rare_faults_in_a_long_table(saved):
    values = np.random.default_rng(2).standard_normal((30_000, 3))
    lines = csv_text(values[:, :2], values[:, 2]).splitlines()
    for row in range(7, 30_000, 4000):
        lines[row + 1], values[row] = "lost\n", NAN
    assert_holds(saved("\n".join(lines)), values[:, :2], values[:, 2])


def test_a_wide_table(saved):
    wide = np.random.default_rng(1).standard_normal((40, 600))
    assert_holds(saved(csv_text(wide, wide[:, 0])), wide, wide[:, 0])


def test_the_spool_has_no_name_and_a_full_disk_is_explained(saved, tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with ss.open(path := saved(table())):
        assert not list(folder.iterdir())
    monkeypatch.setattr("streamsolve.sources.files.spool._CHECK_EVERY", 0)
    monkeypatch.setattr("streamsolve.sources.files.spool._KEEP_FREE", 10**18)
    with pytest.raises(ss.StreamsolveError, match=r"nearly full.*TMPDIR"):
        ss.open(path)
