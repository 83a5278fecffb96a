"""Predicting b for new rows, from a result or from its JSON."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from streamsolve._block import Array, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.engine.state import RunState
from streamsolve.results.export import FIT_VERSION
from streamsolve.saving.container import refuse_newer
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.design.design import Design, placeholders
from streamsolve.sources.design.indicators import design_of
from streamsolve.sources.design.new_rows import OPTIONS, NewRows
from streamsolve.sources.source import Source
from streamsolve.steppers.table import METHODS

_BLOCK_BYTES = 4_000_000
_MOST_RESULT_BYTES = 1_000_000_000
_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe \t\r\n"
"""Byte-order marks and white space."""


@dataclass(frozen=True)
class Predictor:
    x: Array
    """(columns, right-hand sides). NaN where no row told of a column."""
    design: Design
    intercept: bool
    method: str

    @classmethod
    def of(cls, source: Source, state: RunState, x: Array) -> "Predictor":
        intercept = state.settings["intercept"]
        return cls(x, design_of(source, intercept), intercept, state.settings["method"])

    def described(self) -> dict[str, Any]:
        """With x, all that `read` needs."""
        facts: dict[str, Any] = {"method": self.method, "intercept": self.intercept}
        facts |= {"complex": self.x.dtype.kind == "c"}
        facts |= pydantic.TypeAdapter(Design).dump_python(self.design)
        return facts

    @classmethod
    def read(cls, path: Path) -> tuple["Predictor", str]:
        """From a result's JSON, or a finished job's; with the result's status."""
        way_out = "Give the file that solve --out RESULT.json wrote."
        with explained(f"Cannot read the result {path}", way_out):
            with path.open("rb") as file:
                head = file.read(64)
                if not head.lstrip(_BEFORE_JSON).startswith(b"{"):
                    raise ValueError("it is not a JSON object")
                result = json.loads(head + file.read(_MOST_RESULT_BYTES))
            result = result.get("result") or result
            return cls.from_json(result, str(path)), str(result["status"])

    @classmethod
    def from_json(cls, result: dict[str, Any], label: str = "The fit") -> "Predictor":
        refuse_newer(label, result.get("version", 1), FIT_VERSION)
        x = np.array(result["x"], float)
        model = dict(result.get("model") or _guessed_model(result, x))
        if model.pop("complex"):
            x = x.view(complex)[..., 0]
        intercept, method = bool(model.pop("intercept")), str(model.pop("method"))
        design = pydantic.TypeAdapter(Design).validate_python(model)
        return cls(x.reshape(len(x), -1), design, intercept, method)

    def rows(self, **options: Any) -> NewRows:
        if not METHODS.get(self.method, "").startswith("linear."):
            raise StreamsolveError(
                f"predict is for Ax = b, and {self.method} solved for x from |Ax|. "
                "Apply your measurement to x yourself."
            )
        if unknown := sorted(options.keys() - OPTIONS):
            raise StreamsolveError(
                f"predict has no option {unknown[0]}; it has {', '.join(OPTIONS)}."
            )
        return NewRows(self.design, len(self.x) - self.intercept, self.intercept, options)

    def blocks(self, rows: NewRows, data: Any) -> Iterator[Array]:
        """(rows, right-hand sides) each, in order."""
        x = self.x[self.intercept :]
        unknown = np.isnan(x)
        known, is_told = np.where(unknown, 0, x), False
        for A in rows.matrices(data):
            for block in _in_order(A, self.x.shape[1]):
                with np.errstate(all="ignore"):
                    b = block @ known + (self.x[0] if self.intercept else 0)
                    # BLAS may skip a NaN whose coefficient is 0.
                    b[~np.isfinite(block @ np.full(len(x), 0.5 / max(len(x), 1)))] = np.nan
                    if unknown.any() and (needy := abs(block) @ unknown.astype(float) > 0).any():
                        b[needy], is_told = np.nan, True
                yield b
        if is_told:
            rows.warnings.append("Rows that use a column whose coefficient is unknown are NaN.")

    def __call__(self, data: Any, **options: Any) -> Any:
        rows = self.rows(**options)
        b = np.concatenate([np.empty((0, self.x.shape[1])), *self.blocks(rows, data)])
        for warning in dict.fromkeys(rows.warnings):
            warnings.warn(warning, UserWarning, stacklevel=3)
        return b[:, 0] if b.shape[1] == 1 else b


def _in_order(A: Stored, sides: int) -> Iterator[Any]:
    size = max(1, _BLOCK_BYTES // (A.row_bytes + 16 * sides))
    size = size if A.chunk_rows > 16 * size else A.chunk_rows * max(1, size // A.chunk_rows)
    for start in range(0, A.rows, size):
        stop = min(start + size, A.rows)
        with explained(f"Cannot read {A.label}", "It may be truncated or damaged."):
            if A.sparse:
                block = A.read(start, stop)
            else:
                block = np.empty((stop - start, A.columns), working_dtype(A.is_complex))
                A.read_into([(start, stop)], block)
        yield block


def _guessed_model(result: dict[str, Any], x: Array) -> dict[str, Any]:
    """For a result that has only names: that of `--follow`, or of release 0.1."""
    names = result["names"] or []
    intercept = names[:1] == ["intercept"]
    inputs = names[intercept:]
    if inputs == placeholders(len(inputs)) and (intercept or not inputs):
        inputs = None
    is_complex = x.ndim > 1 + np.ndim(result["scale"])
    facts = {"method": "auto", "intercept": intercept, "complex": is_complex}
    return facts | {"inputs": inputs, "columns": inputs}
