"""Missing codes that hold for one column."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array, save_npz

import streamsolve as ss
from streamsolve.cli import options
from tests.sources.writers import assert_holds

NAN = np.nan
FRAME = pd.DataFrame({"wave": [99, 1, 2, 3.5], "bearing": [99, 99, -1, 7], "y": [1, 2, 99, 0]})


def test_a_code_holds_for_its_column_alone(tmp_path):
    FRAME.to_csv(path := tmp_path / "s.csv", index=False)
    A, b = [[NAN, 99], [1, 99], [2, -1], [3.5, 7]], [1, 2, 99, NAN]
    assert_holds(path, A, b, missing={"Wave": 99, "y": [0, "ERR"]})
    with ss.open(path, missing={"wave": [99], "y": 0}) as source:
        assert_holds(A=A, b=b, **source.provenance.recipe)
    flags = options.missing(["-1", "wave=99,1", "y=0"])
    assert_holds(path, [[NAN, 99], [NAN, 99], [2, NAN], [3.5, 7]], b, missing=flags)


def test_labels_and_arrays_have_codes_too(tmp_path):
    source = ss.open(FRAME, categories="bearing", missing={"bearing": -1})
    assert source.names == ["wave", "bearing=7", "bearing=99"]
    save_npz(matrix := tmp_path / "A.npz", csr_array(FRAME[["wave", "bearing"]].to_numpy()))
    np.save(rhs := tmp_path / "b.npy", FRAME.y)
    A = [[99, NAN], [1, NAN], [2, -1], [3.5, 7]]
    assert_holds(matrix, A, FRAME.y, rhs=rhs, missing={1: 99})


def test_a_misspelt_column_is_refused():
    with pytest.raises(ss.StreamsolveError, match=r"no column named 'waves'.*wave, bearing"):
        ss.open(FRAME, missing={"waves": 99})
    assert ss.open(FRAME, columns="wave", missing={"bearing": 99}).names == ["wave"]


def test_predictions_keep_the_codes_with_their_columns():
    frame = pd.DataFrame({"wave": np.arange(20.0), "bearing": np.arange(20.0) ** 2})
    result = ss.solve(ss.open(frame.assign(y=frame.sum(axis=1)), missing={"wave": 99}))
    for rows in ([[99, 1], [1, 99]], {"bearing": [1, 99], "wave": [99, 1]}):
        np.testing.assert_allclose(result.predict(rows), [NAN, 100])
