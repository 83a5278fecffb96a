"""A result as JSON, and as files."""

import csv
import io
import json
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve._files import atomic_write
from streamsolve._text import printable
from streamsolve.results.findings import Findings
from streamsolve.results.summary import column_names

_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_HDF5 = (".h5", ".hdf5")
NPY_HEADER_BYTES = 128
FIT_VERSION = 2
"""Of a result's JSON. Version 1 has no `version`, and no `network` in its `model`."""


def as_json(result: Findings) -> dict[str, Any]:
    names = (field.name for field in fields(result) if not field.name.startswith("_"))
    facts = {"version": FIT_VERSION} | {name: jsonable(getattr(result, name)) for name in names}
    if (found := result._refinement) is not None:
        facts |= {"probe": jsonable(found.probe), "positions": jsonable(found.positions)}
    predictor = getattr(result, "_predictor", None)
    return facts if predictor is None else facts | {"model": predictor.described()}


def jsonable(value: Any) -> Any:
    """Strict JSON: a number that is not finite is null, and a complex one is `[real, imag]`."""
    if not isinstance(value, np.ndarray | float):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def check_solution_path(path: Path, whole_result: bool = False) -> None:
    if path.suffix.lower() not in (".npy", ".csv", ".json", *_HDF5 * whole_result):
        suffixes = f"{'.h5, ' * whole_result}.npy, .csv or .json"
        raise StreamsolveError(f"Cannot tell how to write {path}. End its name in {suffixes}.")


def write_solution(result: Findings, path: Path) -> None:
    check_solution_path(path, whole_result=True)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, result.x)
        elif path.suffix.lower() in _HDF5:
            from streamsolve.results.hdf5 import write_hdf5

            write_hdf5(result, file)
        elif path.suffix.lower() == ".json":
            file.write(f"{json.dumps(as_json(result))}\n".encode())
        else:
            _write_coefficients(result, file)


def _write_coefficients(result: Findings, file: BinaryIO) -> None:
    # A picture is listed row by row.
    columns = _plain_columns("x", result.x.ravel() if result._shape.picture else result.x)
    if result.stderr is not None:
        columns |= _plain_columns(
            "stderr", result.stderr.ravel() if result._shape.picture else result.stderr
        )
    names = [as_plain_text(name) for name in column_names(result)]
    # Excel takes a file for UTF-8 only if it has the mark, which an ASCII file can do without.
    encoding = "utf-8" if all(map(str.isascii, names)) else "utf-8-sig"
    text = io.TextIOWrapper(file, encoding, newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", *columns])
    writer.writerows(zip(names, *(values.tolist() for values in columns.values()), strict=True))
    text.detach()


def _plain_columns(name: str, values: Array) -> dict[str, Array]:
    """Real vectors, which is all that a spreadsheet holds."""
    if values.ndim == 2:
        parts = {f"{name}_{k}": column for k, column in enumerate(values.T)}
    elif values.dtype.kind == "c":
        parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
    else:
        return {name: values}
    return {key: v for part in parts.items() for key, v in _plain_columns(*part).items()}


def as_plain_text(name: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    name = printable(name)
    # One that splits at semicolons ignores the quotes of a file that is split at commas.
    pieces = [f"'{p}" if p.lstrip(' "').startswith(_FORMULA_STARTS) else p for p in name.split(";")]
    return ";".join(pieces)


def write_outliers(result: Findings, path: Path) -> None:
    """Written as they are found, since there may be more than fit in memory."""
    writers = {".npy": _outliers_as_npy, ".json": _outliers_as_json}
    with atomic_write(path) as file:
        writers.get(path.suffix.lower(), _outliers_as_csv)(result, file)


def _corrupt_rows(result: Findings) -> Iterator[dict[str, Array]]:
    """The residual is measured - predicted."""
    for judged in result._judged():
        rows, sides = np.nonzero(judged.corrupt)
        which = {"rhs": sides} if result._shape.rhs_count > 1 else {}
        yield {"row": judged.index[rows], **which, "residual": judged.residual[rows, sides]}


def _outliers_as_csv(result: Findings, file: BinaryIO) -> None:
    file.write(b"row,rhs,residual\n" if result._shape.rhs_count > 1 else b"row,residual\n")
    for columns in _corrupt_rows(result):
        lines = zip(*(column.tolist() for column in columns.values()), strict=True)
        file.writelines(
            f"{','.join(str(v).strip('()') for v in line)}\n".encode() for line in lines
        )


def _outliers_as_json(result: Findings, file: BinaryIO) -> None:
    lead = "\n"
    file.write(b"[")
    for columns in _corrupt_rows(result):
        for line in zip(*map(jsonable, columns.values()), strict=True):
            file.write(f"{lead}{json.dumps(dict(zip(columns, line, strict=True)))}".encode())
            lead = ",\n"
    file.write(b"\n]\n")


def _outliers_as_npy(result: Findings, file: BinaryIO) -> None:
    """Row numbers, or (row, rhs) pairs. The header is written last, when the count is known."""
    several, count = result._shape.rhs_count > 1, 0
    file.seek(NPY_HEADER_BYTES)
    for columns in _corrupt_rows(result):
        numbers = np.column_stack([columns["row"], columns["rhs"]]) if several else columns["row"]
        file.write(numbers.astype("<i8").tobytes())
        count += len(numbers)
    file.seek(0)
    shape = (count, 2) if several else (count,)
    header = {"descr": "<i8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    assert file.tell() == NPY_HEADER_BYTES
