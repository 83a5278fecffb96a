"""pandas, Polars, Arrow, xarray and Dask as inputs."""

import subprocess
import sys
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamsolve as ss
from streamsolve.sources.opening import as_source
from tests.helpers import planted
from tests.sources.writers import dataset, read_all

SYSTEM = planted(1500, 3)
A, b = SYSTEM.A, SYSTEM.b
NAMES = ["c0", "c1", "c2"]
FRAME = pd.DataFrame(A, columns=NAMES, index=np.arange(1500)[::-1])
TARGET = pd.Series(b, FRAME.index)
WHOLE = FRAME.assign(site="north", y=b)
INPUTS = {
    "pandas": lambda: (FRAME, TARGET),
    "pandas, whole": lambda: (WHOLE,),
    "pandas, named": lambda: (WHOLE.rename(columns={"y": "flow"}), "flow"),
    "polars": lambda: (pl.from_pandas(FRAME), pl.Series(b)),
    "polars, whole": lambda: (pl.from_pandas(WHOLE),),
    "arrow": lambda: (pa.Table.from_pandas(WHOLE, preserve_index=False),),
    "records": lambda: (WHOLE.to_records(index=False),),
    "xarray": lambda: (dataset(A, b).readings, dataset(A, b).target),
    "xarray, whole": lambda: (dataset(A, b),),
    "xarray on dask": lambda: (dataset(A, b).chunk(time=500),),
    "dask": lambda: (da.from_array(A, (500, 2)), da.from_array(b, 700)),
    "dask frame": lambda: (dd.from_pandas(WHOLE.reset_index(drop=True), 2),),
}


@pytest.mark.parametrize("name", INPUTS)
def test_the_same_answer_with_names(name):
    result = ss.solve(*INPUTS[name](), method="quantile-rk", memory="100kB")
    assert SYSTEM.error(result.x) < 1e-9
    assert result.names == (None if name == "dask" else NAMES)
    assert np.array_equal(result.outliers(), np.flatnonzero(SYSTEM.bad))


MIXED = {
    "count": [1, None, 3],
    "on": [True, False, None],
    "price": [Decimal("1.5"), None, Decimal("2.5")],
    "site": ["a", "b", "c"],
}


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(MIXED),
        pd.DataFrame(MIXED).convert_dtypes(),
        pl.DataFrame(MIXED),
        pa.table(MIXED),
        pa.table(MIXED).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_missing_values_and_text(frame):
    source = as_source(frame, [1, 2, 3])
    np.testing.assert_array_equal(
        read_all(source)[0], [[1, 1, 1.5], [np.nan, 0, np.nan], [3, np.nan, 2.5]]
    )
    assert "left out: site (not numbers" in source.provenance.warnings[0]


def test_single_precision_is_known():
    for frame in (FRAME.astype({"c1": "f4"}), pl.DataFrame(A.astype("f4"))):
        assert as_source(frame, b).shape.precision == np.finfo("f4").eps


def test_a_filtered_dask_array():
    lazy = da.from_array(A, (500, 3))
    kept = A[:, 0] > 0
    assert np.array_equal(read_all(as_source(lazy[lazy[:, 0] > 0], b[kept]))[0], A[kept])


def test_indexes_that_differ_get_a_warning():
    assert "paired by position" in as_source(FRAME, TARGET.sort_index()).provenance.warnings[0]
    assert not as_source(FRAME, TARGET).provenance.warnings


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((FRAME,), "which column .* It holds: c0, c1, c2"),
        ((FRAME, WHOLE.site), "no column of numbers"),
        ((pl.LazyFrame({"y": [1]}),), "sink_parquet"),
        ((da.ones((4, 3, 2)), b), "same number of rows"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ss.StreamsolveError, match=words):
        ss.solve(*arguments)


@pytest.mark.process
def test_none_of_these_libraries_is_needed(tmp_path):
    (tmp_path / "s.csv").write_text("x,y\n1.5,2\n")
    program = (
        "import sys, numpy as np, streamsolve as ss\n"
        "absent = 'pandas polars pyarrow xarray dask fsspec sklearn'.split()\n"
        "sys.modules.update(dict.fromkeys(absent))\n"
        "from streamsolve.sources.opening import as_source\n"
        "as_source(np.eye(3), np.ones(3))\n"
        "for step in sys.argv[1:]:\n"
        "    try: exec(step)\n"
        "    except ss.StreamsolveError as error: print(error)"
    )
    steps = ["ss.open('s.csv')", "ss.open('memory://s.csv')", "import streamsolve.sklearn"]
    printed = subprocess.check_output(
        [sys.executable, "-c", program, *steps], cwd=tmp_path, text=True
    )
    assert [line.split()[-1] for line in printed.splitlines()] == [
        f"streamsolve[{extra}]." for extra in ("tables", "remote", "sklearn")
    ]
