"""A result as text, as HTML and as a picture."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from streamsolve._block import Shape
from streamsolve.results.export import as_json
from tests.helpers import in_blocks, planted

BAD = (np.arange(6000) >= 1000) & (np.arange(6000) < 2000)
SYSTEM = planted(6000, 3, bad=BAD, size=1000, noise=0.01)
NAMES = ["<script>alert(1)</script>", r"$\frac{$", "flow"]


@pytest.fixture(scope="module")
def result():
    return ss.solve(pd.DataFrame(SYSTEM.A, columns=NAMES), SYSTEM.b)


def test_the_summary(result):
    lines = [line.split() for line in repr(result).splitlines()]
    assert lines[0] == ["status", "converged"]
    assert ["corrupt", f"{result.outlier_fraction:.1%}"] in lines
    assert lines[-4] == ["column", "x", "stderr"]
    name, x, stderr = lines[-1]
    assert name == "flow" and float(x) == pytest.approx(SYSTEM.x[2], abs=5 * float(stderr))


def test_the_summary_stays_short(result):
    wide = replace(result, x=np.ones((100_000, 50), complex), names=None, scale=np.full(50, np.nan))
    wide = replace(wide, _shape=Shape(10, 100_000, 50))
    lines = repr(wide).splitlines()
    assert len(lines) < 33 and lines[-1] == "and 99,980 more"
    assert len(wide._repr_html_()) < 10_000


def test_names_stay_text_in_a_notebook(result):
    page = replace(result, warnings=["<b>"])._repr_html_()
    assert "&lt;script&gt;" in page and "<script" not in page and "<b>" not in page


def test_json_is_strict(result):
    odd = replace(result, x=np.array([np.nan, np.inf, 1j]), scale=float("nan"))
    tree = json.loads(json.dumps(as_json(odd), allow_nan=False))
    assert tree["x"] == [[None, 0], [None, 0], [0, 1]] and tree["scale"] is None


def test_the_plot_shows_the_run_the_cut_and_the_bad_stretch(result, tmp_path):
    convergence, residuals, places, trend = (
        replace(result, message=NAMES[1]).plot(tmp_path / "fit.svg").axes
    )
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    assert np.array_equal(convergence.lines[0].get_xydata(), result.history)

    everything, clean = (patch.get_data().values.sum() for patch in residuals.patches)
    assert (everything, clean) == (6000, 6000 - len(result.outliers()))
    assert 0.025 < 10 ** residuals.lines[0].get_xdata()[0] < 0.1

    share, edges, _ = places.patches[0].get_data()
    assert edges[-1] == 6000
    assert (share[(edges[:-1] >= 1000) & (edges[1:] <= 2000)] > 90).all()
    assert (share[(edges[1:] <= 1000) | (edges[:-1] >= 2000)] < 10).all()

    predicted, residual = trend.collections[0].get_offsets().T
    assert np.ptp(predicted) > 5 and np.std(residual) == pytest.approx(result.scale, 0.1)


@pytest.mark.parametrize("kind", ["zero", "wild", "several", "one row"])
def test_the_plot_of_odd_residuals(kind):
    A = SYSTEM.A[:300]
    wild = A @ SYSTEM.x
    wild[:4] = [np.nan, np.inf, 1e300, 1e-300]
    A, b = {
        "zero": (A, 0 * A[:, 0]),
        "wild": (A, wild),
        "several": (A, A[:, :2]),
        "one row": (A[:1], A[:1, 0]),
    }[kind]
    figure = ss.solve(A, b, method="quantile-rk", max_rows=2000).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert f"of {len(A)}" in figure.axes[2].get_title()


def test_a_generators_plot_says_why_it_has_one_panel():
    figure = ss.solve(in_blocks(SYSTEM.A, SYSTEM.b), method="quantile-rk").plot()
    assert len(figure.axes[0].lines) == 1
    assert "generator" in figure.axes[1].texts[0].get_text()
