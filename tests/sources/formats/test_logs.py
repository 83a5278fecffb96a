"""Every line of a log is a row or is counted, and every value goes under its own name."""

import gzip
import random
from collections import Counter

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.sources.files.ledger import Line
from tests.sources.writers import assert_holds, rows_of, warnings_of

NAN = np.nan
NUMBERS = ["temp", "flow", "rh", "volts", "power"]
REMARKS = ["# paused", "# temp sensor was reset at 12", "// 3 of 4", "# flow and power are in SI"]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="log.csv"):
        data = text.encode()
        (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return tmp_path / name

    return save


@pytest.fixture(params=["whole", "in chunks"])
def chunked(request, monkeypatch):
    """In chunks, a later header lies past the sample."""
    sizes = {"_HEAD_BYTES": 300, "_PROBE_BYTES": 1, "_MOST_CHUNK_BYTES": 211}
    for name, size in sizes.items() if request.param == "in chunks" else ():
        monkeypatch.setattr(f"streamsolve.sources.formats.text.table.{name}", size)


def cell(name, row):
    """A number tells its column and its row."""
    texts = {"time": f"2024-01-01T00:{row // 60:02}:{row % 60:02}", "site": f"s{row % 3}"}
    return texts.get(name) or str(1000 * (NUMBERS.index(name) + 1) + row + 0.25)


def random_log(rng):
    """Its text, each row's names or None if it is ragged, and what its lines are."""
    separator, sign = rng.choice(",;\t "), rng.choice(["", "", "# "])
    lines, rows, ledger = [], [], Counter()

    def write(line, reason):
        lines.append(line)
        ledger[reason] += 1

    for _ in range(rng.randrange(3)):
        write(rng.choice(REMARKS), Line.COMMENT)
    names = ["temp", "flow", "power", *rng.sample(["rh", "volts", "time", "site"], 2)]
    for section in range(rng.randint(1, 4)):
        if section and rng.random() < 0.8:
            kept = ["temp", "flow", "power"] if section == 1 else ["temp", "power", "rh"]
            others = [name for name in ["rh", "volts", "time", "site"] if name not in kept]
            names = kept + rng.sample(others, rng.randrange(3))
        if rng.random() < 0.7:
            rng.shuffle(names)
        write(sign + separator.join(names), Line.HEADER)
        for at in range(rng.choice([6, 12, 50])):
            cells = [cell(name, len(rows)) for name in names]
            if at > 4 and (luck := rng.random()) < 0.15:
                if luck < 0.05:
                    write(rng.choice(REMARKS), Line.COMMENT)
                elif luck < 0.08:
                    write("", Line.BLANK)
                else:
                    numbers = [j for j, name in enumerate(names) if name in NUMBERS]
                    j = rng.choice(numbers)
                    cells[j : j + 1] = rng.choice([[], [cells[j], "7.5"]])
                    write(separator.join(cells), Line.UNREADABLE)
                    rows.append(None)
                continue
            write(separator.join(cells), Line.ROW)
            rows.append(list(names))
    return rng.choice(["\n", "\r\n"]).join([*lines, ""]), rows, ledger


def check_random_log(seed, saved):
    rng = random.Random(seed)
    text, rows, ledger = random_log(rng)
    path = saved(text, rng.choice(["log.csv", "log.csv.gz"]))
    chosen = ["flow", "temp", "power"]
    expected = [
        [float(cell(name, row)) if name in (names or ()) else NAN for name in chosen]
        for row, names in enumerate(rows)
    ]
    options = {"columns": chosen[:2], "rhs": "power"}
    np.testing.assert_array_equal(np.column_stack(rows_of(path, **options)), expected, text)
    with ss.open(path, **options) as source:
        assert +source.provenance.lines[""] == ledger, text
    assert ledger.total() == len(text.splitlines())
    assert (None in rows) == ("wrong number of cells" in warnings_of(path, **options))


def test_rows_and_counted_lines_add_up_and_keep_their_names(saved, chunked):
    for seed in range(40):
        check_random_log(seed, saved)


def log(*sections):
    """Each section is its header, its rows' names, and how many rows it has."""
    lines, row = [], 0
    for header, names, count in sections:
        lines += [header] if header else []
        lines += [",".join(cell(n, row + at) for n in names.split()) for at in range(count)]
        row += count
    return "\n".join([*lines, ""])


def values(names, rows):
    return np.array([[float(cell(name, row)) for name in names.split()] for row in range(rows)])


def test_a_column_that_only_some_headers_have_must_be_asked_for(saved, chunked):
    first, second = "temp flow power", "temp rh flow power"
    path = saved(log(("temp,flow,power", first, 60), ("temp,rh,flow,power", second, 90)))
    with pytest.raises(ss.StreamsolveError, match=r"only some have rh.*--columns"):
        ss.open(path, rhs="power")
    A, b = values("temp flow", 150), values("power", 150)[:, 0]
    assert_holds(path, A, b, rhs="power", columns="temp,flow")


def test_and_is_missing_in_the_other_rows(saved):
    first, second = "temp power", "power rh temp"
    path = saved(log(("temp,power", first, 9000), ("Power,rh,temp\nkW,%,°C", second, 9000)))
    A = values("temp rh", 18000)
    A[:9000, 1] = NAN
    assert_holds(path, A, values("power", 18000)[:, 0], rhs="power", columns="temp,rh")


def test_labels_follow_their_header(saved, chunked):
    first, second = "site temp power", "temp power site"
    path = saved(log(("site,temp,power", first, 60), ("temp,power,site", second, 60)))
    A = np.c_[np.eye(3)[np.arange(120) % 3], values("temp", 120)]
    assert_holds(path, A, values("power", 120)[:, 0], rhs="power", categories="site")


@pytest.mark.parametrize("later", ["temp flow rh power", "temp power"])
def test_rows_that_change_with_no_header(later, saved, chunked):
    def changed(before, after):
        return saved(log(("temp,flow,power", "temp flow power", before), ("", later, after)))

    with pytest.raises(ss.StreamsolveError, match=r"\(90; the first is row 8, .* for 3 columns"):
        ss.open(changed(8, 90), rhs="power")
    A, _ = rows_of(path := changed(90, 30), rhs="power")
    assert np.array_equal(A[:90], values("temp flow", 90)) and np.isnan(A[90:]).all()
    assert "write a header" in warnings_of(path, rhs="power")
    assert "garbled" not in warnings_of(path, rhs="power")


@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("time,p,y", "2024-01-01 00:00:{:02}"),
        ("when,p,y", "10:{:02}"),
        ('"when","p","y"', '"2024-01-01 00:00:{:02}"'),
        ("when,p,y", "17000000{:02}"),
        ("millis,p,y", "{}000"),
        ("n,p,y", "{}"),
        ("sample id,p,y", "S{}"),
    ],
)
def test_a_header_that_lacks_its_last_name_is_refused(header, label, saved):
    rows = (f"{label.format(at)},{at}.5,{at}.25,7.5\n" for at in range(1, 30))
    path = saved("".join([f"{header}\n", *rows]))
    with pytest.raises(
        ss.StreamsolveError, match=r"3 names, but the rows have 4 .* numbers from 0"
    ):
        ss.open(path)
    assert_holds(path, np.c_[1:30] + 0.5, np.r_[1:30] + 0.25, columns=1, rhs=2)


@pytest.mark.parametrize(
    ("label", "is_sure"), [('"{}0"', True), ('"car {}"', True), ("{}", False), ("gene{}", False)]
)
def test_the_row_names_of_r_have_no_name(label, is_sure, saved):
    rows = (f"{label.format(at)}\t{at}.5\t{at}.25\n" for at in range(1, 30))
    assert_holds(path := saved("".join(["p\ty\n", *rows])), np.c_[1:30] + 0.5, np.r_[1:30] + 0.25)
    assert ("one name fewer" in warnings_of(path)) != is_sure


@pytest.mark.parametrize(
    ("comment", "names"),
    [
        ("# 2 offset y", ["0", "1"]),
        ("# plot of y", ["0", "1"]),
        ("# second calibration run", ["0", "1"]),
        ("# p q y", ["p", "q"]),
        ("% p q y\n% made in May", ["p", "q"]),
    ],
)
def test_a_comment_is_a_header_only_if_it_names_what_was_asked(comment, names, saved):
    assert ss.open(saved(f"{comment}\n1.5 2 3\n2.5 3 4\n"), rhs=-1).names == names


@pytest.mark.parametrize("label", ["# 2 pump", "% fat", "//host"])
@pytest.mark.parametrize("others", [["east", "west"], []])
def test_a_label_may_begin_like_a_comment(label, others, saved, chunked):
    labels = [label, *others] * 40
    rows = (f"{label},{at}.5,{at}\n" for at, label in enumerate(labels))
    path = saved("".join(["site,p,y\n", *rows, "# the end, at last\n"]))
    assert_holds(path, np.c_[: len(labels)] + 0.5, np.r_[: len(labels)])
    assert "were read as rows" in warnings_of(path)


@pytest.mark.parametrize("names", ["temp flow power", "time temp power"])
def test_a_row_that_was_made_a_comment_is_told_of(names, saved):
    lines = log((names.replace(" ", ","), names, 20)).splitlines()
    lines[9] = f"# {lines[9]}"
    assert len(rows_of(path := saved("\n".join(lines)), rhs="power")[1]) == 19
    assert "comments that hold a row's numbers" in warnings_of(path, rhs="power")


@pytest.mark.parametrize("message", ["power,failure", "ERR,ERR,ERR", "flow,NA,NA"])
def test_a_message_is_no_header(message, saved, chunked):
    names = "temp flow power"
    path = saved(log(("temp,flow,power", names, 50), (message, names, 50)))
    A, _ = rows_of(path, rhs="power")
    assert np.array_equal(np.delete(A, 50, axis=0), values("temp flow", 100))
    assert "header, the" not in warnings_of(path, rhs="power")


def test_words_that_share_no_name_with_the_header_are_told_of(saved):
    names = "temp flow power"
    path = saved(log(("temp,flow,power", names, 50), ("T,F,P", names, 50)))
    assert "If one is a header" in warnings_of(path, rhs="power")


def test_another_table_above_is_told_of(saved):
    path = saved(log(("rh,volts", "rh volts", 9), ("temp,flow,power", "temp flow power", 50)))
    assert "hold numbers were skipped (9)" in warnings_of(path, rhs="power")


def test_what_inspect_counts(saved):
    text = 'Run 7\n\n# by Kim\nnote,p,y\n,(V),(A)\n"a\nb",1,2\n,,\nc,3\nd,4,5\nTotal,5,7\n'
    with ss.open(saved(text)) as source:
        once = [Line.ABOVE, Line.COMMENT, Line.HEADER, Line.UNITS, Line.CONTINUED, Line.CLOSING]
        expected = Counter([*once, Line.UNREADABLE, *[Line.BLANK, Line.ROW] * 2])
        assert +source.provenance.lines[""] == expected
