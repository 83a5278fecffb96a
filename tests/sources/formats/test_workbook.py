"""Excel and OpenDocument workbooks."""

import datetime
import random
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import streamsolve as ss
from tests.sources.formats.damage import damaged, outcome
from tests.sources.writers import assert_holds, frame_of, rows_of, warnings_of

pytestmark = pytest.mark.process

VALUES = np.random.default_rng(0).uniform(1, 900, (20, 3)).round(3) / [1, 1, 2**20]
A, b = VALUES[:, :2], np.array([float(f"{value:.15g}") for value in VALUES[:, 2]])
TABLE = [["p", "q", "y"], *np.c_[A, b].tolist()]


@pytest.fixture
def book(tmp_path):
    def save(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "s.xlsx")
        return tmp_path / "s.xlsx"

    return save


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
@pytest.mark.parametrize("options", [{}, {"index": False, "startrow": 3, "startcol": 2}])
def test_what_pandas_writes(suffix, options, tmp_path):
    frame_of(A, b).to_excel(path := tmp_path / f"s.{suffix}", **options)
    assert_holds(path.rename(tmp_path / "nameless"), A, b)


def test_a_title_units_gaps_errors_dates_and_a_total(book):
    day = datetime.datetime(2024, 5, 1, 9)
    rows = [[day, *row, 'said "so",\nthen left'] for row in TABLE[1:]]
    rows[2][1], rows[5][2], rows[7][3] = "#DIV/0!", None, "#N/A"
    top = [["Run 7, 2024"], [], ["when", "p", "q", "y", "note"], [None, "(V)", "(A)", "(W)"]]
    path = book(Data=[*top, *rows[:9], [], [], *rows[9:], ["Total", 1, 2, 3]])
    expected = np.c_[A, b]
    expected[[2, 5, 7], [0, 1, 2]] = np.nan
    assert_holds(path, expected[:, :2], expected[:, 2])
    assert all(word in warnings_of(path) for word in ("3 cells", "when (dates", "Total", "note"))


def test_numbers_that_are_stored_as_text(book):
    assert_holds(book(S=[["p", "y"], ["1,5", 1.234], ["2,25", 2]]), [[1.5], [2.25]], [1.234, 2])
    path = book(S=[["p", "y"], ["1,500", 1.234], ["2,250", 2]])
    with pytest.raises(ss.StreamsolveError, match="--decimal"):
        ss.open(path)
    assert_holds(path, [[1.5], [2.25]], [1.234, 2], decimal=",")
    assert_holds(path, [[1500], [2250]], [1.234, 2], decimal=".")


def test_the_only_sheet_with_a_table_is_taken(book):
    path = book(
        About=[["Made in 2024"]], Empty=[], Settings=[["gain", 2], ["rate", 50]], Data=TABLE
    )
    assert_holds(path, A, b)


def test_of_several_tables_one_must_be_named(book):
    path = book(May=TABLE[:9], June=TABLE)
    with pytest.raises(ss.StreamsolveError, match=r"May, June.*--sheet"):
        ss.open(path)
    for sheet in ("June", "june", 1):
        assert_holds(path, A, b, sheet=sheet)
    with pytest.raises(ss.StreamsolveError, match=r"no sheet 'July'.*May, June"):
        ss.open(path, sheet="July")
    with ss.open(path, sheet="May") as source:
        assert len(rows_of(**source.provenance.recipe)[1]) == 8


def test_a_sheet_of_a_file_that_has_none(tmp_path):
    frame_of(A, b).to_csv(tmp_path / "s.csv")
    with pytest.raises(ss.StreamsolveError, match="has no sheets"):
        ss.open(tmp_path / "s.csv", sheet="Data")


def test_categories_missing_codes_and_prediction(book):
    rows = [[k, ["east", 7, "west, far"][k % 3], 2 * k + k % 3] for k in range(30)]
    path = book(S=[["p", "site", "y"], *rows, [-200, "east", 1]])
    result = ss.solve(ss.open(path, categories="site", missing=-200))
    assert result.names == ["p", "site=7", "site=east", "site=west, far"]
    with pytest.warns(UserWarning, match="never saw: north"):
        new = result.predict(pd.DataFrame({"site": [7, "north"], "p": [10, 10]}))
    np.testing.assert_allclose(new, [21, np.nan])
    np.testing.assert_allclose(result.predict(path), [*(row[2] for row in rows), np.nan], atol=1e-9)


def test_a_workbook_that_unpacks_past_the_budget(book):
    with zipfile.ZipFile(path := book(S=TABLE), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 3_000_000)
    with pytest.raises(ss.StreamsolveError, match=r"unpacks to 3.*Raise memory"):
        ss.solve(path, memory="4MB")


def test_a_stray_cell_in_the_far_corner(book):
    workbook = openpyxl.load_workbook(path := book(S=TABLE))
    workbook.active["XFD1048576"] = 1
    workbook.save(path)
    with pytest.raises(ss.StreamsolveError, match="stray cell"):
        ss.open(path)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_damage_is_refused_or_harmless(suffix, tmp_path):
    frame_of(A, b).to_excel(path := tmp_path / f"s.{suffix}", index=False)
    data, outcomes = path.read_bytes(), set()
    for seed in range(16):
        path.write_bytes(damaged(data, random.Random(seed)))
        outcomes.add(found := outcome({"source": path}))
        if found == "read":
            assert_holds(path, A, b)
    assert "refused" in outcomes


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_merged_cells_are_filled(suffix, tmp_path):
    frame = frame_of(A, b).assign(site=np.repeat(["east", "west"], 10), run=list("ab") * 10)
    frame.set_index(["site", "run"]).to_excel(path := tmp_path / f"s.{suffix}", startcol=1)
    assert_holds(path, np.c_[np.eye(2)[np.arange(20) // 10], A], b, categories="site")


def test_a_name_that_is_merged_down_a_header_of_two_rows(book):
    path = book(S=[["Run 7"], ["Inputs", None, "y"], ["p", "q"], *TABLE[1:]])
    workbook = openpyxl.load_workbook(path)
    for cells in ("A1:C1", "A2:B2", "C2:C3"):
        workbook.active.merge_cells(cells)
    workbook.save(path)
    assert_holds(path, A, b)
    assert ss.open(path).names == ["p", "q"] and not warnings_of(path)


def test_a_sheet_has_no_comments_and_its_numbers_are_spelt_as_shown(book):
    rows = [[["# 2 pump", 0.125][k % 2], k, 2 * k] for k in range(9)]
    with ss.open(book(S=[["# site", 400.125, "y"], *rows]), categories="# site") as source:
        assert source.names == ["# site=# 2 pump", "# site=0.125", "400.125"]
        assert source.shape.rows == 9


def test_a_row_of_errors_keeps_its_place(book):
    path = book(S=[[], [None, "p", "y"], [None, 1, 2], [None, "#N/A", "#REF!"], [], [None, 3, 4]])
    assert_holds(path, [[1], [np.nan], [3]], [2, np.nan, 4])


def test_formulas_with_no_saved_value_are_named(book):
    path = book(S=[["p", "y"], *([k, f"=2*A{k}"] for k in range(2, 9))])
    with pytest.raises(ss.StreamsolveError, match=r"Column y .* formulas with no saved value"):
        ss.open(path)
    # As XlsxWriter saves them.
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(path.with_name("0.xlsx"), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name)))
    with pytest.raises(ss.StreamsolveError, match="formulas with no saved value"):
        ss.open(path.with_name("0.xlsx"))


def test_a_password_is_no_damage(tmp_path):
    stream = "EncryptedPackage".encode("utf-16-le")
    (path := tmp_path / "s.xlsx").write_bytes(
        bytes.fromhex("d0cf11e0a1b11ae1") + bytes(999) + stream
    )
    with pytest.raises(ss.StreamsolveError, match="has a password"):
        ss.open(path)
