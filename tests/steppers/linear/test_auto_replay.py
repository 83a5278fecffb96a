"""Each dense path of `auto` gives the same bits however often it is saved and loaded."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.signal import lfilter

import streamsolve as ss
from streamsolve.steppers.linear.auto import choice
from streamsolve.steppers.linear.auto.dense import iterate
from streamsolve.steppers.numerics.anderson import Anderson
from streamsolve.steppers.replay import run
from tests.helpers import in_blocks, planted
from tests.steppers.reloading import reloading


def system(case):
    """Two right-hand sides: an exact one, and one with the case's trouble."""
    rng, A = np.random.default_rng(0), planted(6000, 3).A
    if case == "rare column":
        A[:, 0] = np.arange(6000) // 12 == 400
    if case == "late rows":
        A[np.arange(6000) // 100 != 37] = 0
    if case == "dependent columns":
        A[:, 1] = A[:, 2]
    noise = rng.standard_normal(6000)
    noise = lfilter([0.4], [1, -0.9], noise) if case == "serial noise" else noise
    b = A @ [1.0, 2.0, 3.0] + 20 * (rng.random(6000) < 0.2) * rng.uniform(1, 2, 6000)
    return A, np.c_[b, b + 0.01 * noise]


def solve(path, case, resume=None, **options):
    A, B = system(case)
    rows = [in_blocks(A, B)] if path == "stream" else [A, B]
    with patch.object(choice, "_GRAM_COLUMNS", 2 if path == "broad" else choice._GRAM_COLUMNS):
        if resume:
            return ss.resume(resume, *rows, **options)
        return ss.solve(*rows, memory="64MB" if path == "held" else "200kB", **options)


@pytest.mark.parametrize(
    ("path", "case"),
    [(path, "plain") for path in ("held", "stored", "broad", "stream")]
    + [(path, "serial noise") for path in ("stored", "broad", "stream")]
    + [(path, case) for path in ("stored", "stream") for case in ("rare column", "late rows")]
    + [("broad", "dependent columns")],
)
def test_a_reload_after_every_block_changes_no_bit(path, case):
    stages = set()
    whole = solve(path, case, callback=lambda at: stages.add(at.stage))
    with reloading():
        again = solve(path, case)
    assert (whole.status, "factoring" in stages) == ("converged", path == "broad")
    assert (again.rows_read, again.warnings) == (whole.rows_read, whole.warnings)
    for name in "x", "stderr", "scale", "outlier_fraction":
        assert getattr(again, name).tobytes() == getattr(whole, name).tobytes()


@pytest.mark.parametrize("path", ["stored", "broad", "stream"])
@pytest.mark.parametrize("share", [0.02, 0.4, 0.9])
def test_a_replay_that_asks_other_questions_goes_on_soundly(path, share, tmp_path):
    whole, checkpoint = solve(path, "plain"), tmp_path / "run.ckpt"
    solve(path, "plain", checkpoint=checkpoint, max_rows=int(share * whole.rows_read))
    with patch.object(run, "digest", lambda value, digest=run.digest: digest(value, 1)):
        result = solve(path, "plain", resume=checkpoint, max_rows=None)
    assert result.status == "converged"
    assert (np.abs(result.x - whole.x) <= whole.stderr + 1e-12).all()
    np.testing.assert_allclose(result.outlier_fraction, whole.outlier_fraction, atol=0.02)


def test_the_rows_left_are_those_of_the_pass():
    seen = []
    solve("stored", "plain", callback=seen.append)
    ends = [at.rows_read + at.rows_left for at in seen if at.stage == "refining"]
    assert len(set(ends[: len(ends) // 3])) == 1 and ends[0] > 6000


def test_a_fit_that_keeps_moving_is_incomplete(monkeypatch):
    monkeypatch.setattr(iterate, "_EXCESS_VARIANCE", -1)
    result = solve("stored", "plain")
    assert (result.status, "still moving" in result.message) == ("incomplete", True)


def test_andersons_mixing_solves_a_small_linear_map_in_as_many_steps():
    M, x, mixing = np.diag([0.9, -0.5, 0.7]), np.zeros(3), Anderson()
    for _ in range(4):
        mixing = mixing.after(M @ x + 1 - x, M @ x + 1)
        x = mixing.x
    np.testing.assert_allclose(x, 1 / (1 - M.diagonal()))
