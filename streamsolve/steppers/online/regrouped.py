"""An ordinary stepper as a tracker: rows wait until they fill a block of a fixed size."""

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._state import Tree
from streamsolve.steppers.base import Method, Outcome, Problem, Report
from streamsolve.steppers.online.base import NORMAL_REACH, Condition, Diagnosis, Forecast
from streamsolve.steppers.robust.suspect import suspects, usual_range

_BLOCK_ROWS = 128
_BLOCK_ENTRIES = 2**20


class Regrouped:
    def __init__(self, method: Method, problem: Problem) -> None:
        shape = problem.shape
        size = int(np.clip(_BLOCK_ENTRIES // shape.columns, 8, _BLOCK_ROWS))
        self._stepper = method._build(problem)
        self._A = np.zeros((size, shape.columns), shape.a_dtype)
        self._b = np.zeros((size, 1), shape.b_dtype)
        self._order = np.arange(size)
        self._rows = 0
        self._usual = usual_range(self._A[:0])
        self._power = 0.0
        """Phase retrieval measures this power of the size of a·x."""
        if method.name == "single-index":
            self._power = np.nan  # It never learns how b depends on a·x.
        elif method._needs().real_rhs:
            self._power = 1 if getattr(method, "amplitudes", False) else 2
        self._report: Report | None = None

    def take(self, A: Array, b: Array, forecast: Forecast | None) -> Array:
        size, done = len(self._order), 0
        flags = ~(np.isfinite(b) & np.isfinite(A).all(axis=1))
        while done < len(b):
            filled = self._rows % size
            count = min(size - filled, len(b) - done)
            given, slots = slice(done, done + count), slice(filled, filled + count)
            self._A[slots], self._b[slots, 0] = A[given], b[given]
            block = Block(self._A, self._b, self._rows - filled + self._order, self._order)
            if self._has_estimate:
                # The whole block is judged, since a product's last bits depend on its size.
                flags[given] |= self._latest_report().judge(block)[1][slots, 0]
                self._usual = usual_range(A[given][~flags[given]], self._usual)
                if forecast:
                    self.predict(A[given], forecast.part(given), with_band=True)
            self._rows, done = self._rows + count, done + count
            if slots.stop == size and self._stepper.claim is None:
                self._stepper.step(block)
                self._report = None
        return flags

    def predict(self, A: Array, forecast: Forecast, with_band: bool) -> None:
        with np.errstate(all="ignore"):
            products = np.einsum("ij,j->i", A, self.x)
            forecast.predicted[:] = np.abs(products) ** self._power if self._power else products
        if with_band and self._has_estimate:
            forecast.reach[:] = (
                NORMAL_REACH[self._b.dtype.kind == "c"] * self._latest_report().scale[0]
            )

    def estimate(self) -> tuple[Array, Array]:
        return self.x.copy(), np.full(self._A.shape[1], np.nan)

    @property
    def _has_estimate(self) -> bool:
        stepper = self._stepper
        return self._rows >= stepper.problem.shape.columns and bool(
            stepper.x.any() or (self._rows > 1024 and self._latest_report().scale[0] == 0)
        )

    def _latest_report(self) -> Report:
        if self._report is None:
            self._report = self._stepper.report()
        return self._report

    @property
    def x(self) -> Array:
        x = self._stepper.x[:, 0]
        return x if self._has_estimate else np.full_like(x, np.nan)

    def suspects(self, A: Array, b: Array) -> Array:
        return suspects(A, b, self._usual)

    def diagnose(self, names: list[str] | None, rhs_name: str) -> Diagnosis:
        claim = self._stepper.claim
        if claim is None and not self._has_estimate:
            return Diagnosis(Condition.WAITING, "Not enough rows yet for a first step.")
        condition, message = Condition.TRACKING, "Stepping towards the recent rows."
        if claim is not None:
            solved = claim.outcome is Outcome.SOLVED
            condition, message = condition if solved else Condition.UNRELIABLE, claim.message
        report = self._latest_report()
        return Diagnosis(
            condition, message, report.scale[0], report.outlier_fraction[0], list(report.warnings)
        )

    def dump(self) -> Tree:
        filled = self._rows % len(self._order)
        return {
            "stepper": self._stepper.dump(),
            "rows": self._rows,
            "usual": self._usual,
            "A": self._A[:filled],
            "b": self._b[:filled],
        }

    def load(self, tree: Tree) -> None:
        self._stepper.load(tree["stepper"])
        self._rows, filled = tree["rows"], len(tree["b"])
        self._usual = tree.get("usual", self._usual)
        self._A[:filled], self._b[:filled] = tree["A"], tree["b"]
