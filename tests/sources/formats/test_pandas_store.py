"""What pandas' `to_hdf` writes, read without pandas and without unpickling."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest

import streamsolve as ss
from tests.sources.writers import assert_holds, rows_of, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")

COUNT = np.arange(12)
FRAME = pd.DataFrame(
    {
        "p": COUNT / 4,
        "count": COUNT,
        "site": ["east", "süd", "west"] * 4,
        "when": pd.date_range("2024", periods=12),
        "q °C": np.float32(COUNT + 0.5),
        "on": COUNT % 2 == 0,
        "y": COUNT * 1.5,
    },
    index=COUNT * 10,
)
NUMBERS = FRAME[["p", "count", "q °C", "on"]].to_numpy(float)
LAYOUTS = [
    {},
    {"complevel": 1},
    {"format": "table"},
    {"format": "table", "data_columns": ["p", "site"]},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s.h5"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_of_every_type_in_the_frames_own_order(layout, path):
    FRAME.to_hdf(path, key="runs/first", **layout)
    assert_holds(path, NUMBERS, FRAME.y)
    assert "site (" in warnings_of(path) and "when (not numbers" in warnings_of(path)


@pytest.mark.process
@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_as_a_category(layout, path):
    FRAME.assign(other="x").to_hdf(path, key="t", **layout)
    assert_holds(
        path, np.c_[FRAME.p, np.eye(3)[COUNT % 3]], FRAME.y, columns="p", categories="site"
    )
    with ss.open(path, columns="site", categories="site") as source:
        assert source.names == ["site=east", "site=süd", "site=west"]


@pytest.mark.process
@pytest.mark.parametrize("rows", [1, 3000])
@pytest.mark.parametrize("order", ["C", "F"])
def test_several_pickled_columns_with_gaps(rows, order, path):
    labels = np.array(
        [[f"s{k % 300:03}", [7, "x", None, np.nan][k % 4]] for k in range(rows)],
        object,
        order=order,
    )
    frame = pd.DataFrame(labels, columns=["site", "kind"], dtype=object).assign(y=1.0)
    frame.to_hdf(path, key="t")
    assert_holds(path, *rows_of(frame, categories="site,kind"), categories="site,kind")


def test_a_categorical_column_is_labels_and_not_its_codes(path):
    FRAME[["p", "y"]].assign(g=pd.Categorical([30, 10] * 6)).to_hdf(path, key="t", format="table")
    assert_holds(path, FRAME[["p"]], FRAME.y)
    assert_holds(path, np.c_[FRAME.p, COUNT % 2, 1 - COUNT % 2], FRAME.y, categories="g")


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_an_index_of_several_levels_is_no_column(layout, path):
    FRAME[["p", "count", "on", "y"]].set_index(["count", "on"]).to_hdf(path, key="t", format=layout)
    assert_holds(path, FRAME[["p"]], FRAME.y)


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_several_frames(layout, path):
    FRAME.to_hdf(path, key="may", format=layout)
    FRAME[:5].to_hdf(path, key="june", format=layout)
    with pytest.raises(ss.StreamsolveError, match="--sheet"):
        ss.open(path)
    assert_holds(path, NUMBERS[:5], FRAME.y[:5], sheet="june")
    FRAME[["p", "count"]].to_hdf(path, key="X", format=layout, mode="w")
    FRAME.y.to_hdf(path, key="y", format=layout)
    assert_holds(path, NUMBERS[:, :2], FRAME.y)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_nothing_is_unpickled(layout, path):
    trap = Trap(path.with_name("sprung"))
    frame = FRAME[["p", "y"]].assign(odd=trap if layout == "fixed" else "text")
    frame.to_hdf(path, key="t", format=layout)
    with h5py.File(path, "r+") as file:
        file["t"].attrs["info"] = np.bytes_(pickle.dumps(trap, 0))
    assert_holds(path, FRAME[["p"]], FRAME.y)
    if layout == "fixed":
        with pytest.raises(ss.StreamsolveError, match="odd"):
            ss.open(path, categories="odd")
    assert not trap.path.exists()
