"""Several right-hand sides in one reading of A, for steppers that solve one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import listing
from streamsolve._state import Tree
from streamsolve.steppers.base import (
    Claim,
    Judge,
    Outcome,
    Problem,
    Report,
    Stepper,
    Survey,
    Tally,
)


def for_each_rhs(problem: Problem, build: Callable[[Problem], Stepper]) -> Stepper:
    """`build` is given problems with one right-hand side, and an equal share of the memory."""
    count = problem.shape.rhs_count
    if count == 1:
        return build(problem)
    single = replace(problem, shape=replace(problem.shape, rhs_count=1))
    single = replace(single, memory=problem.memory // count)
    starts = [None if problem.x0 is None else problem.x0[:, [k]] for k in range(count)]
    return _EachRhs(problem, [build(replace(single, x0=x0)) for x0 in starts])


def worst_claim(claims: list[Claim]) -> Claim:
    """One claim for all right-hand sides, naming those that it is about."""
    outcome = max((claim.outcome for claim in claims), key=list(Outcome).index)
    which = [k for k, claim in enumerate(claims) if claim.outcome is outcome]
    message = claims[which[0]].message
    alike = [k for k in which if outcome is Outcome.SOLVED or claims[k].message == message]
    if len(alike) < len(claims):
        message = f"Right-hand side {listing(alike)}: {message}"
    if others := [k for k in which if k not in alike]:
        message += f" Right-hand side {listing(others)} failed too."
    return Claim(outcome, message, tuple(claim.outcome for claim in claims))


def merged_warnings(warnings: list[list[str]]) -> list[str]:
    """Each warning once, naming its right-hand sides unless it holds for all."""
    holders: dict[str, list[int]] = {}
    for k, own in enumerate(warnings):
        for warning in own:
            holders.setdefault(warning, []).append(k)
    return [
        warning if len(which) == len(warnings) else f"Right-hand side {listing(which)}: {warning}"
        for warning, which in holders.items()
    ]


def joined_reports(reports: list[Report]) -> Report:
    """From one for each right-hand side."""
    errors = [report.stderr for report in reports if report.stderr is not None]
    return Report(
        _Judges([report.judge for report in reports]),
        [report.scale[0] for report in reports],
        [report.outlier_fraction[0] for report in reports],
        np.hstack(errors) if len(errors) == len(reports) else None,
        merged_warnings([report.warnings for report in reports]),
        _joined([report.noise for report in reports], ""),
        _joined([report.ridge for report in reports], 0.0),
        _joined([report.background for report in reports], np.nan),
    )


def _joined(parts: list[list[Any] | None], missing: Any) -> list[Any] | None:
    return [part[0] if part else missing for part in parts] if any(parts) else None


@dataclass(frozen=True)
class _Judges:
    judges: list[Judge]

    def __call__(self, block: Block) -> tuple[Array, Array]:
        verdicts = [judge(block.column(k)) for k, judge in enumerate(self.judges)]
        residuals, corrupt = zip(*verdicts, strict=True)
        return np.hstack(residuals), np.hstack(corrupt)


@dataclass
class _Tallies:
    tallies: dict[int, Tally]

    def merge(self, other: "_Tallies") -> None:
        for k, tally in self.tallies.items():
            tally.merge(other.tallies[k])


@dataclass(frozen=True)
class _Surveys:
    surveys: dict[int, Survey]

    def tally(self, block: Block) -> _Tallies:
        return _Tallies({k: survey.tally(block.column(k)) for k, survey in self.surveys.items()})


class _EachRhs(Stepper):
    def __init__(self, problem: Problem, steppers: list[Stepper]) -> None:
        super().__init__(problem)
        self._steppers = steppers

    def _unfinished(self) -> dict[int, Stepper]:
        return {k: stepper for k, stepper in enumerate(self._steppers) if stepper.claim is None}

    def step(self, block: Block) -> None:
        for k, stepper in self._unfinished().items():
            stepper.step(block.column(k))

    def survey(self) -> tuple[Survey, int] | None:
        asked = {k: ask for k, it in self._unfinished().items() if (ask := it.survey())}
        if len(asked) < len(self._unfinished()):
            return None
        return _Surveys({k: ask[0] for k, ask in asked.items()}), min(a[1] for a in asked.values())

    def absorb(self, tally: _Tallies, rows: int) -> None:
        for k, own in tally.tallies.items():
            self._steppers[k].absorb(own, rows)

    def finish(self, stream_ended: bool) -> None:
        for stepper in self._unfinished().values():
            stepper.finish(stream_ended)

    @property
    def x(self) -> Array:
        return np.hstack([stepper.x for stepper in self._steppers])

    @property
    def residual(self) -> float:
        return float(np.max([stepper.residual for stepper in self._steppers]))

    @property
    def stage(self) -> str:
        return next(iter(self._unfinished().values()), self._steppers[0]).stage

    @property
    def rows_left(self) -> int | None:
        known = [stepper.rows_left for stepper in self._unfinished().values()]
        return None if None in known else max((rows or 0 for rows in known), default=0)

    @property
    def claim(self) -> Claim | None:
        claims = [claim for stepper in self._steppers if (claim := stepper.claim)]
        return worst_claim(claims) if len(claims) == len(self._steppers) else None

    def report(self) -> Report:
        return joined_reports([stepper.report() for stepper in self._steppers])

    def dump(self) -> Tree:
        return [stepper.dump() for stepper in self._steppers]

    def load(self, tree: Tree) -> None:
        for stepper, own in zip(self._steppers, tree, strict=True):
            stepper.load(own)
