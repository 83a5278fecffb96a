"""Predictions as files, written as they come."""

import csv
import io
import json
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from streamsolve._block import Array
from streamsolve.results.export import NPY_HEADER_BYTES, as_plain_text, jsonable


def titles(rhs: list[str] | None, count: int) -> list[str]:
    if rhs and len(rhs) == count and not all(name.isdecimal() for name in rhs):
        return rhs
    return ["b"] if count == 1 else [f"b_{k}" for k in range(count)]


def with_bounds(names: list[str]) -> list[str]:
    if len(names) == 1 and names[0] not in ("low", "high"):
        return [*names, "low", "high"]
    return [*names, *(f"{name}_{end}" for end in ("low", "high") for name in names)]


def write(blocks: Iterable[Array], names: list[str], suffix: str, file: BinaryIO) -> None:
    """Each block has a column for each name."""
    {".npy": _as_npy, ".json": _as_json, ".csv": _as_csv}[suffix](blocks, names, file)


def _as_csv(blocks: Iterable[Array], names: list[str], file: BinaryIO) -> None:
    for number, block in enumerate(blocks):
        if block.dtype.kind == "c":
            block = np.ascontiguousarray(block).view(float)
        if not number:
            parts = ["_real", "_imag"] if block.shape[1] > len(names) else [""]
            text = io.StringIO()
            header = [as_plain_text(name + part) for name in names for part in parts]
            csv.writer(text, lineterminator="\n").writerow(header)
            file.write(
                text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
            )
        # An empty cell would be a blank line, which readers skip, and rows would then shift.
        line = ",".join(["%r"] * block.shape[1]) + "\n"
        file.write((line * len(block) % tuple(block.ravel().tolist())).encode())


def _as_json(blocks: Iterable[Array], names: list[str], file: BinaryIO) -> None:
    lead = ""
    file.write(b"[")
    for block in blocks:
        values = jsonable(block[:, 0] if len(names) == 1 else block)
        file.write(f"{lead}{json.dumps(values)[1:-1]}".encode())
        lead = ",\n"
    file.write(b"]\n")


def _as_npy(blocks: Iterable[Array], names: list[str], file: BinaryIO) -> None:
    """The header is written last, when the count is known."""
    count, dtype = 0, np.dtype(float)
    file.seek(NPY_HEADER_BYTES)
    for block in blocks:
        file.write(block.tobytes())
        count, dtype = count + len(block), block.dtype
    file.seek(0)
    shape = (count,) if len(names) == 1 else (count, len(names))
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    assert file.tell() == NPY_HEADER_BYTES
