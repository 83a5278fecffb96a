"""`differences` and `fixed`: from an edge list to rows, and from the stepper's x to the labels'."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamsolve as ss
from streamsolve.sources.design import network
from tests.cli.in_process import run
from tests.helpers import assert_refused
from tests.sources.design.test_categories import KINDS
from tests.sources.writers import read_all

ENDS = ("from", "to")
LABELS = np.array(list("abcdefgh"))
HEIGHTS = 100 + np.arange(8.0) ** 2


def edges(rows=400, labels=LABELS, heights=HEIGHTS, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    start = rng.integers(len(labels), size=rows)
    end = (start + rng.integers(1, len(labels), size=rows)) % len(labels)
    rise = heights[end] - heights[start] + noise * rng.normal(size=rows)
    return pd.DataFrame({"from": labels[start], "to": labels[end], "y": rise})


def two_parts():
    halves = (edges(200, LABELS[part], HEIGHTS[part]) for part in (slice(4), slice(4, 8)))
    return pd.concat(halves, ignore_index=True)


def with_rows(frame, *rows):
    return pd.concat([frame, pd.DataFrame(rows, columns=frame.columns)], ignore_index=True)


def solved(frame, fixed=None, **options):
    return ss.solve(ss.open(frame, differences=ENDS, fixed=fixed), **options)


SMALL = pd.DataFrame(
    {
        "p": [1.5, 2, 3, 4, 5, 6],
        "to": ["b", "c", "a", None, "d", "d"],
        "site": ["m", "n", "m", "m", "n", "n"],
        "from": ["a", "b", "c", "a", "d", "c"],
        "y": [1.25, 2, 3, 4, 5, 6],
    }
)


@pytest.mark.parametrize("kind", KINDS)
def test_the_rows_of_an_edge_list_beside_other_columns(kind, tmp_path):
    options = {"differences": ENDS, "categories": "site", "fixed": {"b": 10, "d": 17}}
    with ss.open(KINDS[kind](SMALL, tmp_path), **options) as source:
        assert source.shape.sparse and source.names == ["p", "a", "c", "site=m", "site=n"]
        A, b = read_all(source)
        warnings = " ".join(source.provenance.warnings)
    assert "no value for from or to" in warnings and "itself (the first is row 4)" in warnings
    usable = [0, 1, 2, 5]
    assert np.flatnonzero(np.isfinite(A).all(axis=1)).tolist() == usable
    expected = [[1.5, -1, 0, 1, 0], [2, 0, 1, 0, 1], [3, 1, -1, 1, 0], [6, 0, -1, 0, 1]]
    assert A[usable].tolist() == expected and b[usable].ravel().tolist() == [1.25, 2, 3, -1]


def test_edges_as_arrays(tmp_path):
    frame = edges(20, np.arange(1, 11), np.arange(10.0))
    expected = read_all(ss.open(frame, differences=ENDS))
    np.savez(tmp_path / "vectors.npz", **frame)
    np.savez(tmp_path / "pairs.npz", pairs=frame[list(ENDS)], y=frame.y)
    text = xr.Dataset.from_dataframe(frame.astype(dict.fromkeys(ENDS, str)).astype({"to": object}))
    for source, ends in [(tmp_path / "vectors.npz", ENDS), (tmp_path / "pairs.npz", (0, 1))]:
        np.testing.assert_equal(read_all(ss.open(source, differences=ends)), expected)
    np.testing.assert_equal(read_all(ss.open(text, differences=ENDS)), expected)


def test_fixed_labels_stay_in_x_and_a_row_between_two_is_judged():
    frame = edges()
    between = frame.index[frame["from"].isin(["c", "f"]) & frame.to.isin(["c", "f"])]
    bad = sorted({3, 77, between[0]})
    frame.loc[bad, "y"] += 5
    frame["y"] += 0.5
    seen = []
    fixed = {"c": HEIGHTS[2], "f": HEIGHTS[5]}
    result = solved(frame, fixed, intercept=True, callback=lambda progress: seen.append(progress.x))
    assert (result.status, result.names) == ("converged", ["intercept", *LABELS])
    np.testing.assert_allclose(result.x, [0.5, *HEIGHTS], atol=0.01)
    assert result.x[[3, 6]].tolist() == list(fixed.values()) and len(between) > 5
    assert np.flatnonzero(result.stderr == 0).tolist() == [3, 6] and not result.warnings
    assert result.outliers().tolist() == bad
    np.testing.assert_allclose(seen[-1], result.x, atol=0.01)


def test_a_huge_fixed_value_only_shifts_x():
    frame = edges(noise=1e-4)
    near, far = (solved(frame, {"d": value}) for value in (0, 6e9))
    assert np.array_equal(far.x, near.x + 6e9) and np.array_equal(far.stderr, near.stderr)


def test_x0_has_every_label_and_steppers_are_told_of_labels(monkeypatch):
    problems, build = [], ss.Auto._build
    monkeypatch.setattr(ss.Auto, "_build", lambda *a: problems.append(a[1]) or build(*a))
    solved(edges(), {"b": 101}, x0=HEIGHTS, max_rows=1)
    ss.solve(ss.open(SMALL[["site", "y"]], categories="site"), max_rows=1)
    ss.solve(SMALL[["p", "y"]], max_rows=1)
    assert [problem.has_labels for problem in problems] == [True, True, False]
    assert problems[0].x0[:, 0].tolist() == np.delete(HEIGHTS - 101, 1).tolist()
    with pytest.raises(ss.StreamsolveError, match="x has 8 entries"):
        solved(edges(), x0=HEIGHTS[1:])


def test_each_part_without_a_fixed_label_starts_at_0():
    assert (one := solved(edges())).x[0] == 0 and not one.warnings
    free = solved(two_parts())
    np.testing.assert_allclose(free.x, HEIGHTS - HEIGHTS[[0] * 4 + [4] * 4], atol=0.01)
    assert "2 connected parts with no fixed label" in free.warnings[0]
    with pytest.warns(UserWarning, match="did not connect"):
        b = free.predict({"from": ["a", "a"], "to": ["d", "e"]})
    np.testing.assert_allclose(b, [9, np.nan], atol=0.01)
    assert "is 0 (e)" in solved(two_parts(), {"b": 101}).warnings[0]
    held = solved(two_parts(), {"b": 101, "h": 149})
    assert not held.warnings
    np.testing.assert_allclose(held.predict({"from": "a", "to": "e"}), 16, atol=0.01)


@pytest.mark.parametrize("how", ["missing b", "named weights", "weights as numbers"])
def test_only_usable_rows_connect_labels(how):
    rise = np.nan if how == "missing b" else 1.0
    frame = with_rows(two_parts(), ("d", "e", rise), ("a", "z", rise))
    weights = 1.0 * (frame.index < 400)
    if how == "named weights":
        result = ss.solve(ss.open(frame.assign(w=weights), differences=ENDS, weights="w"))
    else:
        result = solved(frame, weights=None if how == "missing b" else weights)
    assert result.status == "converged" and result.x[[0, 4]].tolist() == [0, 0]
    assert np.isnan([result.x[8], result.stderr[8]]).all() and np.isfinite(result.stderr[:8]).all()
    assert "2 connected parts" in str(result.warnings) and "NaN: z" in str(result.warnings)


def test_parts_are_found_across_batches_of_edges(monkeypatch):
    from scipy.sparse import coo_array, csgraph

    monkeypatch.setattr(network, "_FEWEST_EDGES_AT_ONCE", 1)
    pairs = np.random.default_rng(0).integers(100, size=(900, 2)) * 3 + np.arange(900)[:, None] % 3
    parts = np.array(network.connected_parts(301, np.array_split(pairs, 30)))
    expected = csgraph.connected_components(coo_array((np.ones(900), pairs.T), (301, 301)))[1]
    assert parts[300] == -1 and len(set(parts)) == 4
    assert len({*zip(parts[parts >= 0], expected[parts >= 0], strict=True)}) == 3


def test_several_right_hand_sides_have_their_own_fixed_values():
    frame = edges().assign(z=lambda frame: -2 * frame.y)
    fixed = {"a": [100, -200], "h": np.array([149, -298])}
    result = ss.solve(ss.open(frame, rhs="y,z", differences=ENDS, fixed=fixed))
    np.testing.assert_allclose(result.x, np.c_[HEIGHTS, -2 * HEIGHTS], atol=0.02)


def test_many_right_hand_sides_on_few_labels_give_dense_rows():
    frame, sides = edges(30), [f"y{k}" for k in range(40)]
    sparse = ss.open(frame, differences=ENDS)
    frame = frame[list(ENDS)].join(pd.DataFrame(dict.fromkeys(sides, frame.y)))
    dense = ss.open(frame, differences=ENDS, rhs=sides)
    assert not dense.shape.sparse and np.array_equal(read_all(dense)[0], read_all(sparse)[0])


def test_a_run_over_several_files_resumes_to_the_same_bits(tmp_path):
    frame = edges(labels=np.array([f"{k:03}" for k in range(8)]))
    for part in range(2):
        frame[part::2].to_csv(tmp_path / f"{part}.csv", index=False)
    with ss.open(str(tmp_path / "*.csv"), differences="from,to", fixed={1: 101, 7: 149}) as source:
        unbroken = ss.solve(source)
        assert ss.solve(source, checkpoint=tmp_path / "c", max_rows=100).status == "incomplete"
    resumed = ss.resume(tmp_path / "c", max_rows=None)
    assert resumed.names == unbroken.names and resumed.x.tobytes() == unbroken.x.tobytes()
    assert resumed.x[1] == 101 and not len(resumed.outliers())


def test_the_commands(tmp_path):
    path, fit, plan = tmp_path / "l.csv", tmp_path / "fit.json", tmp_path / "plan.csv"
    edges(labels=np.array(["Korea, South", "a=b", *LABELS[2:]])).to_csv(path, index=False)
    flags = "--differences", "from,to", "--fix", "Korea, South=100,a=b=101", "--fix", "h=1.49e2"
    assert "Korea, South = 100, a=b = 101, h = 149" in run("inspect", path, *flags).stdout
    assert run("solve", path, *flags, "--out", fit).returncode == 0
    np.testing.assert_allclose(json.loads(fit.read_text())["x"], HEIGHTS, atol=0.01)
    plan.write_text("to,from\nh,c\nc,nowhere\n")
    predicted = run("predict", fit, plan)
    assert float(predicted.stdout.split()[1]) == pytest.approx(45, abs=0.01)
    assert "nowhere" in predicted.stderr
    assert_refused(run("solve", path, *flags[:3], "h"), "LABEL=VALUE")
    assert_refused(run("solve", path, *flags[:3], "h=149,5"), "2 values", "decimal point")
    assert_refused(run("solve", path, *flags[2:], "--follow"), "--fix cannot")


def test_rows_to_predict_in_any_form():
    frame = edges().assign(p=np.arange(400) % 3)
    result = solved(frame.assign(y=frame.y + 2 * frame.p), {"c": 104})
    rows = frame[:20]
    for given in (rows, rows.to_dict("records"), rows[[*ENDS, "p"]].to_numpy().tolist()):
        np.testing.assert_allclose(result.predict(given), rows.y + 2 * rows.p, atol=0.05)
    opened = ss.open(rows, differences=ENDS, fixed={"b": 0})
    assert np.array_equal(result.predict(opened), result.predict(rows))


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (SMALL, {"fixed": {"x": 1}}, "No row has the fixed label 'x'"),
        (SMALL, {"fixed": {"a": 1}, "differences": None}, "needs the two columns"),
        (SMALL, {"fixed": {"a": np.nan}}, "'a' needs a finite real number"),
        (SMALL, {"fixed": {"a": "1"}}, "'a' needs a finite real number"),
        (SMALL, {"fixed": ["a"]}, "labels and their values"),
        (SMALL, {"fixed": {"a": 1, "a ": 2}}, "fixed twice"),
        (SMALL, {"differences": "from"}, "two different columns"),
        (SMALL, {"differences": "to,to"}, "two different columns"),
        (SMALL, {"differences": "from,till"}, "no column named 'till'"),
        (SMALL, {"differences": "from,y", "rhs": "y"}, "cannot be in both"),
        (SMALL, {"categories": "to"}, "cannot be in both"),
        (SMALL.assign(to=SMALL["from"]), {}, "No row of the frame has two different labels"),
        (SMALL.assign(to=None), {}, "No row of the frame has two different labels"),
        (SMALL.assign(y=np.nan), {}, "Every row of the frame has a missing value"),
        (SMALL.drop(columns="p"), {"fixed": dict.fromkeys("abcd", 1)}, "nothing to solve"),
    ],
)
def test_bad_input(frame, options, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.open(frame, **{"differences": ENDS} | options)


def test_phase_methods_are_refused():
    with pytest.raises(ss.StreamsolveError, match="is for Ax = b"):
        solved(edges(), method="median-twf")
