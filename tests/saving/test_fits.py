"""The JSON of a fit, as each release wrote it."""

import json
from pathlib import Path

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.engine.predicting import Predictor
from streamsolve.results.export import FIT_VERSION

STORED = Path(__file__).parent / "stored" / "fits"
ROWS = {"p": [4, -200], "site": ["west", "east"], "from": ["a", "a"], "to": ["c", "b"]}
EXPECTED = {1: 12, 2: 32}


@pytest.mark.parametrize("version", range(1, FIT_VERSION + 1))
def test_every_version_predicts(version):
    predictor, status = Predictor.read(STORED / f"fit-v{version}.json")
    assert status == "converged"
    np.testing.assert_allclose(predictor(ROWS), [EXPECTED[version], np.nan])


def test_a_newer_version_is_refused(tmp_path):
    fit = json.loads((STORED / f"fit-v{FIT_VERSION}.json").read_text())
    (path := tmp_path / "fit.json").write_text(json.dumps(fit | {"version": FIT_VERSION + 1}))
    with pytest.raises(ss.StreamsolveError, match="written by a newer release"):
        Predictor.read(path)


def test_only_a_fit_that_kept_its_noise_gives_an_interval():
    with pytest.raises(ss.StreamsolveError, match=r"too little for an interval.*Solve again"):
        Predictor.read(STORED / "fit-v1.json")[0](ROWS, interval=0.9)
    b, low, high = Predictor.read(STORED / "fit-v2-noisy.json")[0]({"p": [4, 99]}, interval=0.95)
    np.testing.assert_allclose(np.c_[b, low, high], [[9, 8.8, 9.2], [np.nan] * 3], atol=0.04)
