"""A result as JSON, and as files."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from streamsolve._errors import StreamsolveError
from streamsolve._files import atomic_write
from streamsolve.engine.result import Result


def as_json(result: Result) -> dict[str, Any]:
    names = (field.name for field in fields(result) if not field.name.startswith("_"))
    return {name: jsonable(getattr(result, name)) for name in names}


def jsonable(value: Any) -> Any:
    """Strict JSON: a number that is not finite is null, and a complex one is `[real, imag]`."""
    if not isinstance(value, np.ndarray | float):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def check_solution_path(path: Path) -> None:
    if path.suffix.lower() != ".npy":
        raise StreamsolveError(f"Cannot tell how to write {path}. End its name in .npy.")


def write_solution(result: Result, path: Path) -> None:
    with atomic_write(path) as file:
        np.save(file, result.x)


def write_outliers(result: Result, path: Path) -> None:
    """A line for each corrupt row, written as it is found. The residual is measured - predicted."""
    several = result.x.ndim == 2
    with atomic_write(path) as file:
        file.write(b"row,rhs,residual\n" if several else b"row,residual\n")
        for judged in result._judged():
            rows, sides = np.nonzero(judged.corrupt)
            columns = [
                judged.index[rows],
                *([sides] if several else []),
                judged.residual[rows, sides],
            ]
            lines = zip(*(column.tolist() for column in columns), strict=True)
            file.writelines(
                f"{','.join(str(v).strip('()') for v in line)}\n".encode() for line in lines
            )
