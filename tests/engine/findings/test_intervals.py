"""An interval holds its share of clean readings, in every part of the data."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.stats import t as student

import streamsolve as ss
from streamsolve.engine.predicting import Predictor
from streamsolve.results.export import as_json
from tests.cli.in_process import run

NOISES = {
    "even": lambda rng, A: rng.normal(size=len(A)),
    "relative": lambda rng, A: 0.05 * (A @ [3, 1]) * rng.normal(size=len(A)),
    "by column": lambda rng, A: np.where(A[:, 1] > 1, 1, 0.25) * rng.normal(size=len(A)),
    "heavy": lambda rng, A: rng.standard_t(4, len(A)),
    "skewed": lambda rng, A: rng.gamma(4, 0.5, len(A)),
}


@pytest.mark.parametrize("form", [np.array, csr_array])
@pytest.mark.parametrize("noise", NOISES)
def test_the_share_inside(noise, form):
    rng = np.random.default_rng(0)
    A = rng.lognormal(0, 1, (16_000, 2))
    b = A @ [3, 1] + NOISES[noise](rng, A)
    result = ss.solve(form(A[:8000]), b[:8000] + 500 * (rng.random(8000) < 0.1), intercept=True)
    saved = Predictor.from_json(json.loads(json.dumps(as_json(result), allow_nan=False)))
    new, b = A[8000:], b[8000:]
    for share in (0.5, 0.95):
        found = _, low, high = result.predict(new, interval=share)
        np.testing.assert_allclose(saved(new, interval=share), found)
        for part in (new[:, 0] > 2, new[:, 0] < 0.5, new[:, 1] > 2, new[:, 1] < 0.5):
            assert abs(((low < b) & (b < high))[part].mean() - share) < 0.1 * (1.25 - share)


def test_few_rows_give_the_textbooks_interval():
    rng = np.random.default_rng(1)
    A, new = np.c_[np.ones(25), rng.uniform(0, 1, 25)], np.array([[1, 0.5], [1, 6]])
    result = ss.solve(A, A @ [1, 2] + rng.normal(0, 0.1, 25))
    b, low, high = result.predict(new, interval=0.9)
    leverage = np.sum(new @ np.linalg.inv(A.T @ A) * new, axis=1)
    np.testing.assert_allclose(
        high - b, student.ppf(0.95, 23) * result.scale * (1 + leverage) ** 0.5
    )
    np.testing.assert_allclose(b - low, high - b)


def test_a_rows_weight_sets_its_level():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"p": rng.normal(size=900), "w": rng.choice([100, 400, 1600], 900)})
    frame["y"] = frame.p + rng.normal(size=900) / frame.w**0.5
    result = ss.solve(frame, "y", weights="w")
    b, _, high = result.predict({"p": [0, 0, 0], "w": [100, 1600, None]}, interval=0.95)
    np.testing.assert_allclose(high - b, [0.196, 0.049, np.nan], 0.15)
    np.testing.assert_equal(
        result.predict([[0], [0]], interval=0.95, weights=[100, 1600])[2], high[:2]
    )
    with pytest.warns(UserWarning, match="typical weight"):
        assert result.predict({"p": 0}, interval=0.95)[2] == pytest.approx(0.098, 0.15)
    with pytest.raises(ss.StreamsolveError, match="as many as the rows"):
        result.predict([[0], [0]], interval=0.95, weights=[1, 2, 3])


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"p": rng.normal(size=200), "site": ["a", "b"] * 100})
    frame.assign(y=frame.p + rng.normal(size=200), z=frame.p).to_csv("s.csv", index=False)
    (tmp_path / "new.csv").write_text("p,site\n1,a\n,b\n")
    run("solve", "s.csv", "--rhs", "y,z", "--categories", "site", "--out", "fit.json")
    run("predict", "fit.json", "new.csv", "--interval", 0.95, "--out", "b.csv")
    found = pd.read_csv("b.csv")
    assert list(found) == ["y", "z", "y_low", "z_low", "y_high", "z_high"]
    assert (found.y_high - found.y)[0] == pytest.approx(2, 0.15) and found.loc[1].isna().all()
    assert found.z_high[0] == pytest.approx(1)
    assert "such as 0.95" in run("predict", "fit.json", "new.csv", "--interval", 95).stderr
