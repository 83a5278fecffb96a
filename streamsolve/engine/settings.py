"""A run's settings, which shape its arithmetic, and its limits, which only say when to stop."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic

from streamsolve._block import Array, Shape
from streamsolve._errors import StreamsolveError, explained
from streamsolve._units import format_size, parse_duration, parse_size
from streamsolve.steppers.base import Method
from streamsolve.steppers.table import method_named


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    method: str
    method_settings: dict[str, Any]
    memory: int
    seed: int
    tol: float | None
    intercept: bool

    @classmethod
    def checked(
        cls, method: str | Method, memory: str | int, seed: int, tol: float | None, intercept: bool
    ) -> "Settings":
        chosen = as_method(method)
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= float(tol) < 1):
            raise StreamsolveError(f"tol must be at least 0 and below 1, not {tol!r}.")
        return cls(
            method=chosen.name,
            method_settings=chosen.model_dump(mode="json"),
            memory=parse_size(memory),
            seed=whole_number(seed, "seed", least=0),
            tol=tol,
            intercept=bool(intercept),
        )

    def make_method(self) -> Method:
        return method_named(self.method)(**self.method_settings)

    def differences(self, other: "Settings") -> list[str]:
        """For a message: each setting as `name: ours, not theirs`."""
        if self.method != other.method:
            return [f"method {self.method}, not {other.method}"]
        ours, theirs = self._flat(), other._flat()
        return [f"{key} {ours[key]}, not {theirs[key]}" for key in ours if ours[key] != theirs[key]]

    def _flat(self) -> dict[str, Any]:
        flat = self.model_dump(exclude={"method_settings"}) | self.make_method().model_dump()
        return flat | {"memory": f"{format_size(self.memory)} ({self.memory:,} bytes)"}


@dataclass(frozen=True)
class Limits:
    max_rows: int | None = None
    """Since the run began, across resumes."""
    max_time: float | None = None
    """Seconds, for each call."""
    checkpoint_every: float = 30.0

    @classmethod
    def checked(
        cls, max_rows: int | None, max_time: str | float | None, checkpoint_every: str | float
    ) -> "Limits":
        return cls(
            None if max_rows is None else whole_number(max_rows, "max_rows", least=1),
            None if max_time is None else parse_duration(max_time, "max_time"),
            parse_duration(checkpoint_every, "checkpoint_every"),
        )


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else method_named(method)()


def whole_number(value: Any, setting: str, least: int) -> int:
    is_whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == int(value)  # type: ignore[call-overload]
    if not is_whole or isinstance(value, bool) or not least <= value < 2**63:
        raise StreamsolveError(f"{setting} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def checked_start(x0: Any, shape: Shape, method: Method) -> Array:
    """A copy of `x0` with shape (columns, rhs_count)."""
    with explained("x0 is not an array of numbers"):
        start = np.array(x0, complex if np.iscomplexobj(x0) else float)
    start = start.ravel() if start.shape == shape.picture else start
    if start.shape not in ((shape.columns,), (shape.columns, shape.rhs_count)):
        raise StreamsolveError(f"x0 has shape {start.shape}, but x has {shape.columns} entries.")
    if not np.isfinite(start).all():
        raise StreamsolveError("x0 holds NaN or infinity.")
    dtype = np.result_type(start, shape.x_dtype)
    if dtype != shape.x_dtype and method._needs().real_x:
        raise StreamsolveError("x0 is complex, but the system is real.")
    size = shape.columns, shape.rhs_count
    return np.broadcast_to(start.reshape(shape.columns, -1), size).astype(dtype, order="C")


def check_needs(method: Method, shape: Shape, label: str) -> None:
    """Refuse, before any work, a source that the method cannot use."""
    if shape.picture is not None and method.name != "phase":
        raise StreamsolveError(
            f"{label} holds diffraction patterns, which {method.name} cannot solve. "
            "Use the method phase."
        )
    needs = method._needs()
    for needed, unmet, what, why in (
        (needs.several_passes, shape.rows is None, "several passes", "can be read only once"),
        (needs.real_rows, shape.complex_a, "real rows", "is complex"),
        (needs.dense_rows, shape.sparse, "dense rows", "is sparse"),
        (needs.real_rhs, shape.complex_b, "a real right-hand side", "has a complex one"),
        (needs.equal_weights, shape.weighted, "rows of equal weight", "has weights"),
        (needs.explicit_rows, shape.implicit, "rows that are written out", "is only applied"),
    ):
        if needed and unmet:
            raise StreamsolveError(
                f"{method.name}, with these settings, needs {what}, but {label} {why}. "
                "Choose another method or setting."
            )
