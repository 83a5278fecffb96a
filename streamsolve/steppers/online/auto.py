"""The online `auto`: a kernel that follows the rows, and what is done when it stops for help."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve.steppers.base import Problem
from streamsolve.steppers.linear import warnings
from streamsolve.steppers.online import fitting, hearing
from streamsolve.steppers.online.base import Condition, Diagnosis, waiting
from streamsolve.steppers.online.factor import residuals, undetermined_columns
from streamsolve.steppers.online.fitting import Fit
from streamsolve.steppers.online.review import STRONG_SIGNAL, Verdict, fits_as_well, review
from streamsolve.steppers.online.sweep import BATCH_ROWS, GAUGES, WEIGHTED_VARIANCE, flush, sweep

MAX_COLUMNS = 2000
_MOST_CHANGES = 100
_LONGEST_CALM = 256


@dataclass
class AutoState:
    """Rows are held with b as their last entry."""

    x: Array
    R: Array
    faded: Array
    """For each row of R, how much of it was forgotten since a row last added to it."""
    batch: Array
    """Weighted rows that R has yet to absorb."""
    recent: Array
    """A ring of the latest usable rows."""
    doubtful: Array
    """Rows that wait for a hearing."""
    dissent: Array
    """For each column, the share of its latest rows that were rejected."""
    x_at_look: Array
    """x as it was at the last look."""
    seen_at_look: int = 0
    signal: float = 0.0
    rival: bool = False
    earlier: Fit | None = None
    """From before the last change, in case the stream comes back to it."""
    changes: list[int] = field(default_factory=list)
    calm_until: int = 0
    """Before this `seen`, a suspicion is not looked into."""
    calm_rows: int = 0


class AutoTracker:
    def __init__(
        self,
        problem: Problem,
        half_life: float | None,
        steady_blas: Callable[[], AbstractContextManager[None]],
    ) -> None:
        """`steady_blas` is entered around the rare work that uses BLAS."""
        self._problem, self._steady_blas = problem, steady_blas
        n, dtype = problem.shape.columns, problem.shape.x_dtype
        self._half_life = np.inf if half_life is None else max(half_life, 2 * n, 8)
        self._first_fit, self._mature = 3 * n + 5, 8 * n + 32
        longest = max(512, 12 * n + 48)
        self._span = int(np.clip(2 * self._half_life, 12 * n + 48, longest))
        """How many recent rows a review weighs."""
        self._gauges = np.zeros(1, GAUGES)
        g = self._g = self._gauges[0]
        g["half_life"], g["scale"] = self._half_life, np.nan
        g["weighted_variance"] = WEIGHTED_VARIANCE[dtype.kind == "c"]
        g["review_at"], g["hearing_at"], g["slot"] = self._first_fit, 2, longest - 1
        g["hold_review_after"] = int(max(self._mature, min(self._half_life, 256)))
        self._set_state(
            AutoState(
                np.zeros(n, dtype),
                np.zeros((n, n), dtype),
                np.ones(n),
                np.zeros((n + 1, BATCH_ROWS), dtype),
                np.zeros((longest, n + 1), dtype),
                np.zeros((4 * n + 64, n + 1), dtype),
                np.zeros(n),
                np.zeros(n, dtype),
            )
        )

    def _set_state(self, s: AutoState) -> None:
        """Its arrays are only ever changed in place."""
        self._state = s
        self._arrays = s.x, s.R, s.faded, s.batch, s.recent, s.doubtful, s.dissent

    def take(self, A: Array, b: Array) -> Array:
        flags, at = np.empty(len(b), np.bool_), 0
        while (at := sweep(A, b, at, flags, *self._arrays, self._gauges)) >= 0:
            g = self._g
            with np.errstate(all="ignore"):
                if g["doubtful"] >= g["hearing_at"]:
                    self._hear_doubtful()
                if g["seen"] >= g["review_at"]:
                    self._look()
        return flags

    def _look(self) -> None:
        state, g = self._state, self._g
        seen = int(g["seen"])
        if not g["usual_agreement"]:
            self._start_afresh(seen)
        elif g["held_since"]:
            held_for = int(seen - g["held_since"])
            longest = self._span if held_for < 10_000 else min(2 * self._half_life, 8 * self._span)
            g["review_at"] = seen + min(held_for // 2, longest)
            self._review(held_for)
        else:
            g["review_at"] = seen + int(min(max(g["weight"] / 8, self._span), 8 * self._span))
            state.rival = bool(state.rival and g["outlier_fraction"] > 0.3)
            if seen >= state.calm_until and self._suspicious():
                # A suspicion that keeps coming back, as under drift, is heeded less and less.
                again = seen < state.calm_until + 4 * state.calm_rows
                wait = 2 * state.calm_rows if again else self._span
                state.calm_rows = min(wait, _LONGEST_CALM * self._span)
                state.calm_until = seen + state.calm_rows
                self._review(0)
        state.x_at_look[:], state.seen_at_look = state.x, seen

    def _start_afresh(self, seen: int) -> None:
        """The first fits rest on few rows, so each is made from all rows, without the last."""
        rows = self._latest(seen)
        with self._steady_blas():
            x, self._state.rival = fitting.search(rows, self._problem.seed)
        self._adopt(*fitting.polish(rows, x, self._half_life))
        self._g["outlier_fraction"] = 1 - seen / self._g["rows"] * np.mean(self._weights(rows) > 0)
        if seen < self._mature:
            self._g["review_at"] = min(2 * seen, self._mature)
        else:
            self._accept_as_usual(rows)

    def _suspicious(self) -> bool:
        state, g = self._state, self._g
        return bool(
            state.rival or g["outlier_fraction"] > 0.4 or self._explains_little() or self._pulled()
        )

    def _pulled(self) -> bool:
        """Whether x has moved further since the last look than noise would take it."""
        state, g, n = self._state, self._g, len(self._state.x)
        moved = np.einsum("ij,j->i", state.R, state.x - state.x_at_look) / self._scale()
        new_share = min((g["seen"] - state.seen_at_look) / g["weight"], 1)
        return bool(np.sum(np.abs(moved) ** 2) > (1.5 * n + 16) * new_share)

    def _explains_little(self) -> bool:
        """Such a fit may be to garbage. It is doubted only while it is young."""
        return self._state.signal < STRONG_SIGNAL and self._g["seen"] < 10 * self._span

    def _review(self, held_for: int) -> None:
        state, current = self._state, self._fit()
        rows = self._latest(min(held_for or self._span, self._span))
        with self._steady_blas():
            ruling = review(rows, current, held_for, self._problem.seed)
        state.rival = ruling.rival
        if ruling.verdict is Verdict.STAY:
            return
        if ruling.verdict is Verdict.MOVE:
            fresh, unchecked = fitting.polish(rows, ruling.x, self._half_life)
            earlier, state.earlier = state.earlier, current
            self._adopt(
                earlier if earlier and fits_as_well(rows, earlier, fresh) else fresh, unchecked
            )
            self._note_change()
        elif ruling.verdict is Verdict.MORE_NOISE:
            # The rows so far were better than those to come, and keep that much more weight.
            scale = fitting.noise_of(rows, current.x)
            boost = min(scale / current.scale, 100)
            signal = fitting.signal_of(rows, current.x, scale)
            self._adopt(replace(current, R=current.R * boost, scale=scale, signal=signal), rows[:0])
        self._accept_as_usual(rows[-len(rows) // 3 :])

    def _hear_doubtful(self) -> None:
        state, g = self._state, self._g
        rows, fit = state.doubtful[: int(g["doubtful"])].copy(), self._fit()
        rejected = state.dissent > 0.75
        heard = None
        # A column that is in every row cannot be blamed for them: that is a matter for a review.
        if rejected.any() and not rejected.all() and state.dissent.min() < 0.5:
            heard = hearing.overrule(rows, fit, np.flatnonzero(rejected))
        if heard is not None:
            state.dissent[rejected] = 0
            self._note_change()
        else:
            heard = hearing.admit(rows, fit)
        state.R[:], state.x[:] = heard.R, heard.x
        self._keep_doubtful(rows[~heard.admitted])

    def _keep_doubtful(self, rows: Array) -> None:
        room = len(self._state.doubtful)
        kept = rows[-(3 * room // 4) :]
        self._state.doubtful[:] = 0
        self._state.doubtful[: len(kept)] = kept
        self._g["doubtful"] = len(kept)
        self._g["hearing_at"] = max(2, len(kept) + 1 + len(kept) // 4)

    def _adopt(self, fit: Fit, unchecked: Array) -> None:
        state, g = self._state, self._g
        state.x[:], state.R[:], state.signal = fit.x, fit.R, fit.signal
        state.faded[:], state.dissent[:], state.calm_until, state.calm_rows = 1, 0, 0, 0
        g["scale"], g["weight"] = fit.scale, fit.weight
        g["floor"] = fitting.rounding_floor(self._latest(self._first_fit), fit.x)
        g["scale_rows"] = max(fit.weight - len(fit.x), 8) / 2
        self._keep_doubtful(unchecked)

    def _accept_as_usual(self, rows: Array) -> None:
        """From now on, a fault is when rows agree with x far less than these do."""
        g = self._g
        g["agreement"] = g["usual_agreement"] = max(float(self._weights(rows).mean()), 0.05)
        g["held_since"], g["review_at"] = 0, g["seen"] + self._span

    def _note_change(self) -> None:
        changes = self._state.changes
        changes[:] = [*changes, int(self._g["rows"])][-_MOST_CHANGES:]

    def _weights(self, rows: Array) -> Array:
        return fitting.bisquare(np.abs(residuals(rows, self._state.x)), self._scale())

    def _scale(self) -> float:
        return float(max(self._g["scale"], self._g["floor"]))

    def _fit(self) -> Fit:
        state = self._state
        return Fit(
            state.x.copy(), state.R.copy(), self._scale(), float(self._g["weight"]), state.signal
        )

    def _latest(self, count: int) -> Array:
        seen = int(self._g["seen"])
        return self._state.recent.take(np.arange(seen - count, seen), axis=0, mode="wrap")

    @property
    def x(self) -> Array:
        state, x = self._state, self._state.x.copy()
        if not self._g["scale"] >= 0:
            return np.full_like(x, np.nan)
        # On copies: asking for x must not change what later rows do.
        flush(x, state.R.copy(), state.faded.copy(), state.batch.copy(), self._gauges.copy())
        return x

    def diagnose(self) -> Diagnosis:
        state, g = self._state, self._g
        if not g["scale"] >= 0:
            return waiting(self._first_fit - int(g["seen"]))
        share = float(g["outlier_fraction"])
        notes = warnings.undetermined(self._problem, undetermined_columns(state.R))
        if g["held_since"]:
            condition = Condition.HOLDING
            message = (
                f"The last {int(g['seen'] - g['held_since']):,} rows disagree with x and agree on "
                "no other solution, so x is held. Check the sensors."
            )
        elif state.rival:
            condition = Condition.UNRELIABLE
            message = "The recent rows support two solutions about equally. Split the stream."
        else:
            condition, message = Condition.TRACKING, "x fits the recent rows."
            if state.changes:
                message += f" It moved to a new solution at row {state.changes[-1]:,}."
            if not g["usual_agreement"]:
                notes.append("x rests on few rows so far.")
        return Diagnosis(condition, message, float(g["scale"]), share, notes, list(state.changes))

    def dump(self) -> Tree:
        gauges = {name: float(self._g[name]) for name in GAUGES.names or ()}
        return {"state": to_tree(self._state), "gauges": gauges}

    def load(self, tree: Tree) -> None:
        state = from_tree(AutoState, tree["state"])
        expected = [(array.shape, array.dtype) for array in self._arrays]
        self._set_state(state)
        if [(array.shape, array.dtype) for array in self._arrays] != expected:
            raise ValueError("its arrays do not fit its settings")
        for name, value in tree["gauges"].items():
            self._g[name] = value
