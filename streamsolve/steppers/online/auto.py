"""The online `auto`: a kernel that follows the rows, and what is done when it stops for help."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree, from_tree, to_tree
from streamsolve.steppers.base import Problem
from streamsolve.steppers.online import fitting, inputs, levels, leverage_points, reporting
from streamsolve.steppers.online.base import NORMAL_REACH, Diagnosis, Forecast, waiting
from streamsolve.steppers.online.factor import residuals
from streamsolve.steppers.online.review import Action, fits_as_well, review
from streamsolve.steppers.online.state import GAUGES, AutoState, Fit
from streamsolve.steppers.online.sweep import BATCH_ROWS, sweep
from streamsolve.steppers.robust.loss import BISQUARE_C, Bisquare
from streamsolve.steppers.robust.model import CUT, Noise
from streamsolve.steppers.robust.scale import few_rows_cut, spread

MAX_COLUMNS = 2000
_MOST_CHANGES = 100
_LONGEST_CALM = 256
_NEAR_MISSES = (4, 8192)
"""The least and the most that call for the noise model to be fitted again."""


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
        self._no_forecast = np.empty(0, dtype), np.empty(0)
        self._gauges = np.zeros(1, GAUGES)
        g = self._g = self._gauges[0]
        g["half_life"], g["scale"] = self._half_life, np.nan
        g["weighted_variance"] = fitting.WEIGHTED_VARIANCE[dtype.kind == "c"]
        g["cut"], g["reach"], g["inflation"] = CUT, NORMAL_REACH[dtype.kind == "c"], 1
        g["resting_value"] = g["last_real"] = np.inf
        g["run_low"] = g["run_high"] = np.nan
        g["near_miss_limit"], g["refit_at"], g["usual_repeats"] = _NEAR_MISSES[0], self._mature, 1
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
        self._inputs = s.inputs = inputs.new_table(len(s.x)) if s.inputs is None else s.inputs
        rows, model = (s.batch, s.recent, s.doubtful), levels.packed(s.noise)
        fixed = s.x, s.R, s.faded, *rows, s.dissent, self._inputs
        self._arrays: tuple[Array, ...] = *fixed, model, self._gauges

    def take(self, A: Array, b: Array, forecast: Forecast | None) -> Array:
        flags, at = np.empty(len(b), np.bool_), 0
        out: tuple[Array, ...] = (
            self._no_forecast if forecast is None else (forecast.predicted, forecast.reach)
        )
        while (at := sweep(A, b, at, flags, *out + self._arrays)) >= 0:
            g = self._g
            with np.errstate(all="ignore"):
                if g["doubtful"] >= g["hearing_at"]:
                    self._retry_doubtful()
                if g["seen"] >= g["review_at"]:
                    self._look()
                if g["seen"] >= g["refit_at"] or g["near_misses"] >= g["near_miss_limit"]:
                    self._refit_noise()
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
        self._g["spread_b"] = 0
        self._note_spread(rows)
        if seen < self._mature:
            self._g["review_at"] = min(2 * seen, self._mature)
        else:
            self._accept_as_usual(rows)

    def _refit_noise(self) -> None:
        """Ever more rarely while it stays the same, since it costs as much as thousands of rows."""
        state, g, before = self._state, self._g, self._noise()
        age = int(g["seen"]) - state.settled_at
        if g["usual_agreement"]:
            rows = self._latest(min(age, len(state.recent)))
            with self._steady_blas():
                noise, stride = levels.refitted(before, rows, state.x, age <= len(rows), g)
            self._set_noise(noise)
            if not (g["held_since"] and g["stride"]):
                g["stride"] = stride
            g["excursion"] *= g["stride"] > 0
            if not g["held_since"]:
                g["signal"] = fitting.signal_of(rows, state.x, self._scale())
            if g["near_misses"] >= g["near_miss_limit"]:
                helped = g["cut"] * self._scale() > 1.1 * before.cut * max(
                    before.scale, before.floor
                )
                limit = g["near_miss_limit"] * (0.5 if helped else 2)
                g["near_miss_limit"] = np.clip(limit, *_NEAR_MISSES)
        is_plain = state.noise.is_even and g["cut"] == CUT and not g["stride"]
        wait = (
            min(age, 256 * len(state.recent)) if is_plain else min(age / 8, 16 * len(state.recent))
        )
        g["near_misses"], g["refit_at"] = 0, g["seen"] + max(wait, self._mature)

    def _noise(self) -> Noise:
        g = self._g
        return replace(
            self._state.noise, scale=float(g["scale"]), floor=float(g["floor"]), cut=float(g["cut"])
        )

    def _set_noise(self, noise: Noise) -> None:
        self._state.noise = noise
        self._set_state(self._state)
        self._g["scale"], self._g["floor"], self._g["cut"] = noise.scale, noise.floor, noise.cut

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
        return bool(self._g["signal"] < fitting.STRONG_SIGNAL and self._g["seen"] < 10 * self._span)

    def _review(self, held_for: int) -> None:
        state, current = self._state, self._fit()
        rows = self._latest(min(held_for or self._span, self._span))
        with self._steady_blas():
            held_after = int(self._g["seen"]) - held_for - state.settled_at
            decision = review(
                rows, current, levels.news(self._g), held_for, held_after, self._problem.seed
            )
        state.rival = decision.rival
        if decision.action is Action.STAY:
            return
        if decision.action is Action.MOVE:
            fresh, unchecked = fitting.polish(rows, decision.x, self._half_life)
            earlier, state.earlier = state.earlier, current
            self._adopt(
                earlier if earlier and fits_as_well(rows, earlier, fresh) else fresh, unchecked
            )
            self._note_change()
            state.settled_at = int(self._g["seen"]) - len(rows)
        elif decision.action is Action.MORE_NOISE:
            # The rows so far were better than those to come, and keep that much more weight.
            scale = fitting.noise_of(rows, current.x)
            boost = min(scale / current.scale, 100)
            signal = fitting.signal_of(rows, current.x, scale)
            self._adopt(replace(current, R=current.R * boost, scale=scale, signal=signal), rows[:0])
            state.settled_at = int(self._g["seen"]) - len(rows)
        self._accept_as_usual(rows[-len(rows) // 3 :])

    def _retry_doubtful(self) -> None:
        state, g = self._state, self._g
        rows, fit = state.doubtful[: int(g["doubtful"])].copy(), self._fit()
        rejected, trial = state.dissent > 0.75, None
        # A column that is in every row cannot be blamed for them: that is a matter for a review.
        rejected &= not rejected.all() and state.dissent.min() < 0.5
        if rejected.any() and (
            trial := leverage_points.overrule(rows, fit, np.flatnonzero(rejected))
        ):
            state.dissent[rejected] = 0
            self._note_change()
        trial = trial or leverage_points.admit(rows, fit)
        unsettled = np.flatnonzero((rejected | ~state.R.any(axis=0)) & rows[:, :-1].any(axis=0))
        if trial.admitted.mean() < 0.25 and (loud := leverage_points.louder(rows, fit, unsettled)):
            trial, noise = loud
            self._set_noise(replace(noise, floor=float(g["floor"])))
            state.dissent[unsettled], g["scale_rows"] = 0, trial.admitted.sum() / 2
        state.R[:], state.x[:] = trial.R, trial.x
        self._keep_doubtful(rows[~trial.admitted])

    def _keep_doubtful(self, rows: Array) -> None:
        room = len(self._state.doubtful)
        kept = rows[-(3 * room // 4) :]
        self._state.doubtful[:] = 0
        self._state.doubtful[: len(kept)] = kept
        self._g["doubtful"] = len(kept)
        self._g["hearing_at"] = max(2, len(kept) + 1 + len(kept) // 4)

    def _adopt(self, fit: Fit, unchecked: Array) -> None:
        state, g = self._state, self._g
        state.x[:], state.R[:], g["signal"] = fit.x, fit.R, fit.signal
        state.faded[:], state.dissent[:], state.calm_until, state.calm_rows = 1, 0, 0, 0
        floor = fitting.floor_of(self._latest(int(min(g["seen"], self._mature))), fit.x)
        cut = max(few_rows_cut(int(fit.weight) - len(fit.x)), CUT)
        self._set_noise(Noise(fit.scale, floor=floor, cut=cut))
        g["weight"], g["spent"], g["excursion"], g["refit_at"] = fit.weight, 0, 0, g["seen"]
        g["scale_rows"] = max(fit.weight - len(fit.x), 8) / 2
        self._keep_doubtful(unchecked)

    def _accept_as_usual(self, rows: Array) -> None:
        """From now on, a fault is when rows agree with x far less than these do."""
        g, weights = self._g, self._weights(rows)
        g["agreement"] = g["usual_agreement"] = max(float(weights.mean()), 0.05)
        g["held_since"], g["review_at"] = 0, g["seen"] + self._span
        self._note_spread(rows)

    def _note_spread(self, rows: Array) -> None:
        if len(values := rows[self._weights(rows) > 0, -1]):
            g = self._g
            g["mean_b"], g["spread_b"] = values.real.mean(), max(spread(values), g["spread_b"])

    def _note_change(self) -> None:
        changes = self._state.changes
        changes[:] = [*changes, int(self._g["rows"])][-_MOST_CHANGES:]

    def _weights(self, rows: Array) -> Array:
        return Bisquare(BISQUARE_C * self._scale()).weight(np.abs(residuals(rows, self._state.x)))

    def _scale(self) -> float:
        return float(max(self._g["scale"], self._g["floor"]))

    def _fit(self) -> Fit:
        state = self._state
        return Fit(
            state.x.copy(),
            state.R.copy(),
            self._scale(),
            float(self._g["weight"]),
            float(self._g["signal"]),
        )

    def _latest(self, count: int) -> Array:
        seen = int(self._g["seen"])
        return self._state.recent.take(np.arange(seen - count, seen), axis=0, mode="wrap")

    @property
    def x(self) -> Array:
        return reporting.up_to_date(self._state, self._gauges)[0]

    def estimate(self) -> tuple[Array, Array]:
        x, R = reporting.up_to_date(self._state, self._gauges)
        return x, reporting.standard_errors(R, self._gauges)

    def predict(self, A: Array, forecast: Forecast, with_band: bool) -> None:
        x, R = reporting.up_to_date(self._state, self._gauges)
        forecast.predicted[:] = np.einsum("ij,j->i", A, x)
        if with_band and self._g["scale"] >= 0:
            forecast.reach[:] = reporting.reach(A, forecast.predicted, R, self._noise(), self._g)

    def suspects(self, A: Array, b: Array) -> Array:
        return inputs.suspects_among(A, b, self._inputs)

    def diagnose(self, names: list[str] | None, rhs_name: str) -> Diagnosis:
        if not self._g["scale"] >= 0:
            seen = int(self._g["seen"])
            return waiting(self._first_fit - seen, self._g["rows"] > seen)
        return reporting.diagnose(self._state, self._g, self._problem, names, rhs_name)

    def dump(self) -> Tree:
        gauges = {name: float(self._g[name]) for name in GAUGES.names or ()}
        return {"state": to_tree(self._state), "gauges": gauges}

    def load(self, tree: Tree) -> None:
        state = from_tree(AutoState, tree["state"])
        expected = [(array.shape, array.dtype) for array in self._arrays[:-2]]
        self._set_state(state)
        if [(array.shape, array.dtype) for array in self._arrays[:-2]] != expected:
            raise ValueError("its arrays do not fit its settings")
        for name, value in tree["gauges"].items():
            self._g[name] = value
