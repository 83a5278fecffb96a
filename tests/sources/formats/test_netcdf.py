"""netCDF's conventions, against the values that the netCDF library itself gives."""

import h5py
import netCDF4
import numpy as np
import pytest

import streamsolve as ss
from tests.sources.writers import assert_holds, rows_of, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore:WARNING. (missing_value|valid_)")

FORMS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
STORED = [0, 1, 5, 20, 100, 127]
NAN = np.nan


def save(path, form, kind, attributes, length=8):
    """The last two of eight values of y are never written."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", length)
        attributes = dict(attributes)
        y = file.createVariable("y", kind, "time", fill_value=attributes.pop("_FillValue", None))
        y.setncatts(attributes)
        y.set_auto_maskandscale(False)
        y[:6] = STORED
        file.createVariable("p", "f8", "time")[:] = np.arange(8)
    return path


def y_of(path):
    return rows_of(path, columns="p", rhs="y")[1]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("length", [8, None], ids=["fixed", "unlimited"])
@pytest.mark.parametrize(
    ("kind", "attributes", "expected"),
    [
        *((kind, {}, STORED) for kind in ("f4", "f8", "i2", "i4")),
        ("i2", {"_FillValue": 5}, [0, 1, NAN, 20, 100, 127]),
        ("f4", {"valid_range": np.float32([1, 20])}, [NAN, 1, 5, 20, NAN, NAN]),
        ("i2", {"valid_min": np.int16(5)}, [NAN, NAN, 5, 20, 100, 127]),
        ("i2", {"valid_max": np.int16(5), "scale_factor": 10.0}, [0, 10, 50, NAN, NAN, NAN]),
        ("i2", {"missing_value": np.int16([1, 5]), "add_offset": 1.0}, [1, NAN, NAN, 21, 101, 128]),
        *(("i2", {"missing_value": code}, STORED) for code in (1e20, NAN, 0.5, 65536)),
    ],
)
def test_missing_and_packed_values(form, length, kind, attributes, expected, tmp_path):
    path = save(tmp_path / "s.nc", form, kind, attributes, length)
    with netCDF4.Dataset(path) as file, np.errstate(invalid="ignore"):
        theirs = file["y"][:].astype(float).filled(NAN)
    np.testing.assert_array_equal(theirs, [*expected, NAN, NAN])
    np.testing.assert_array_equal(y_of(path), theirs)


@pytest.mark.parametrize("form", FORMS[2:])
@pytest.mark.parametrize("kind", ["u2", "u4", "i8", "u8"])
def test_the_default_fill_of_the_newer_types(form, kind, tmp_path):
    path = save(tmp_path / "s.nc", form, kind, {})
    np.testing.assert_array_equal(y_of(path), [*STORED, NAN, NAN])


@pytest.mark.parametrize("form", FORMS)
def test_bytes_have_no_default_fill(form, tmp_path):
    assert y_of(save(tmp_path / "s.nc", form, "i1", {})).tolist() == [*STORED, -127, -127]


def test_in_plain_hdf5_the_default_fill_is_a_number(tmp_path):
    with h5py.File(path := tmp_path / "s.h5", "w") as file:
        file["p"], file["y"] = [1.0, 2.0], np.int16([-32767, 3])
    assert y_of(path).tolist() == [-32767, 3]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("length", [8, None])
def test_unwritten_values_are_told_of(form, length, tmp_path):
    path = save(tmp_path / "s.nc", form, "f8", {}, length)
    result = ss.solve(ss.open(path, columns="p", rhs="y"))
    assert any(text.startswith("y: ") and "corrupt" in text for text in result.warnings)


def test_a_range_that_may_be_of_the_unpacked_values_is_told_of(tmp_path):
    attributes = {"valid_range": [0.5, 2.5], "scale_factor": 0.5}
    path = save(tmp_path / "s.nc", "NETCDF4", "i2", attributes)
    assert "valid range" in warnings_of(path, columns="p", rhs="y")
    assert y_of(path)[:6].tolist() == [value / 2 for value in STORED]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("length", [5, None])
def test_a_point_of_a_grid_and_a_stack_of_pictures(form, length, tmp_path):
    A, b = np.arange(30.0).reshape(5, 6), np.arange(5)
    with netCDF4.Dataset(path := tmp_path / "s.nc", "w", format=form) as file:
        for name, size in {"time": length, "one": 1, "h": 2, "w": 3}.items():
            file.createDimension(name, size)
        file.createVariable("A", "f4", ("time", "h", "w"))[:] = A.reshape(5, 2, 3)
        file.createVariable("b", "i2", ("time", "one", "one"))[:] = b[:, None, None]
    assert_holds(path, A, b)


def test_the_librarys_own_variables_keep_their_masks(tmp_path):
    with netCDF4.Dataset(save(tmp_path / "s.nc", "NETCDF4", "i2", {"valid_max": 20})) as file:
        result = ss.solve(file["p"], file["y"])
        assert set(result.outliers()) >= {4, 5, 6, 7}
