"""Predicting b for new rows, from a result or from its JSON."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from streamsolve._block import Array, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.engine.findings.intervals import Scatter, checked_coverage
from streamsolve.engine.state import RunState
from streamsolve.results.export import FIT_VERSION
from streamsolve.saving.container import refuse_newer
from streamsolve.sources import opening
from streamsolve.sources.arrays.contract import Stored
from streamsolve.sources.arrays.views import prepend_ones
from streamsolve.sources.design.design import Design, placeholders
from streamsolve.sources.design.indicators import design_of
from streamsolve.sources.design.new_rows import OPTIONS, NewRows
from streamsolve.sources.source import Source
from streamsolve.sources.weights import checked_weights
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
    scatters: Callable[[], list[Scatter]] = list
    """One for each right-hand side, or none for a fit that did not keep them."""
    is_weighted: bool = False

    @classmethod
    def of(
        cls, source: Source, state: RunState, x: Array, scatters: Callable[[], list[Scatter]]
    ) -> "Predictor":
        intercept, method = state.settings["intercept"], state.settings["method"]
        is_linear = METHODS[method].startswith("linear.") and x.dtype.kind != "c"
        design, weighted = design_of(source, intercept), source.shape.weighted
        return cls(x, design, intercept, method, scatters if is_linear else list, weighted)

    def described(self) -> dict[str, Any]:
        """With x, all that `read` needs."""
        facts: dict[str, Any] = {"method": self.method, "intercept": self.intercept}
        facts |= {"complex": self.x.dtype.kind == "c", "weighted": self.is_weighted}
        facts |= pydantic.TypeAdapter(Design).dump_python(self.design)
        return facts | {"scatter": [scatter.described() for scatter in self._known_scatters()]}

    def _known_scatters(self) -> list[Scatter]:
        scatters = self.scatters()
        return scatters if all(scatter.is_known for scatter in scatters) else []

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
        scatters = [Scatter.from_json(facts, len(x)) for facts in model.pop("scatter", ())]
        weighted = bool(model.pop("weighted", False))
        design = pydantic.TypeAdapter(Design).validate_python(model)
        return cls(x.reshape(len(x), -1), design, intercept, method, scatters.copy, weighted)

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

    def blocks(
        self, rows: NewRows, data: Any, interval: float | None = None, weights: Any = None
    ) -> Iterator[Array]:
        """(rows, right-hand sides) each, in order. An `interval` adds the lows, then the highs."""
        bounds = None if interval is None else _Bounds(self, rows, interval, weights)
        if bounds is None and weights is not None:
            raise StreamsolveError("Weights change only an interval. Give one, or leave them out.")
        x = self.x[self.intercept :]
        unknown = np.isnan(x)
        known, is_told = np.where(unknown, 0, x), False
        for A in rows.matrices(data):
            start = 0
            for block in _in_order(A, self.x.shape[1]):
                with np.errstate(all="ignore"):
                    b = block @ known + (self.x[0] if self.intercept else 0)
                    # BLAS may skip a NaN whose coefficient is 0.
                    b[~np.isfinite(block @ np.full(len(x), 0.5 / max(len(x), 1)))] = np.nan
                    if unknown.any() and (needy := abs(block) @ unknown.astype(float) > 0).any():
                        b[needy], is_told = np.nan, True
                    b = b if bounds is None else bounds.beside(b, block, start)
                start += len(b)
                yield b
        if bounds is not None:
            bounds.finish()
        if is_told:
            rows.warnings.append("Rows that use a column whose coefficient is unknown are NaN.")

    def __call__(
        self, data: Any, interval: float | None = None, weights: Any = None, **options: Any
    ) -> Any:
        rows, sides = self.rows(**options), self.x.shape[1]
        parts = 1 if interval is None else 3
        found = [np.empty((0, parts * sides)), *self.blocks(rows, data, interval, weights)]
        for warning in dict.fromkeys(rows.warnings):
            warnings.warn(warning, UserWarning, stacklevel=3)
        b = tuple(it[:, 0] if sides == 1 else it for it in np.hsplit(np.concatenate(found), parts))
        return b[0] if interval is None else b


class _Bounds:
    def __init__(self, fit: Predictor, rows: NewRows, interval: Any, weights: Any) -> None:
        self._fit, self._rows, self._coverage = fit, rows, checked_coverage(interval)
        if fit.x.dtype.kind == "c":
            raise StreamsolveError("A complex b has no interval. Leave that out.")
        self._scatters = fit._known_scatters()
        if len(self._scatters) != fit.x.shape[1]:
            raise StreamsolveError(
                "This fit holds too little for an interval: it has no model of its noise. It was "
                "saved by an earlier release or by --follow, or it had no rows to spare. Solve "
                "again, or predict without an interval."
            )
        self._given = (
            None if weights is None else checked_weights(opening.stored("weights", weights))
        )
        self._done, rows.wants_weights = 0, weights is None

    def beside(self, b: Array, A: Any, start: int) -> Array:
        """The block `A` begins at the row `start` of the latest matrix."""
        A, weights = prepend_ones(A) if self._fit.intercept else A, self._weights(len(b), start)
        bounds = [
            it.bounds(b[:, k].real, A.real, weights, self._coverage)
            for k, it in enumerate(self._scatters)
        ]
        self._done += len(b)
        return np.column_stack([b, *(low for low, _ in bounds), *(high for _, high in bounds)])

    def _weights(self, count: int, start: int) -> Array | None:
        stored, start = (self._given, self._done) if self._given else (self._rows.weights, start)
        if stored is None:
            if self._fit.is_weighted and not self._done:
                self._rows.warnings.append(
                    "The fit had weights and these rows have none, so their intervals are those "
                    "of a typical weight."
                )
            return None
        if start + count > stored.rows:
            raise self._miscount()
        stored.read_into([(start, start + count)], weights := np.empty((count, 1)))
        return np.where(weights[:, 0] >= 0, weights[:, 0], np.nan)

    def finish(self) -> None:
        if self._given and self._given.rows != self._done:
            raise self._miscount()

    def _miscount(self) -> StreamsolveError:
        return StreamsolveError("The weights are not as many as the rows. Give one for each.")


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
