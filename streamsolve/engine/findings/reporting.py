"""Each corrupt row with its file, its reason and the value to blame, in constant memory."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsolve._block import Array, Block, Matrix
from streamsolve._errors import StreamsolveError
from streamsolve.engine.findings.examining import judge_of, noise_of
from streamsolve.engine.judging import JudgingPass
from streamsolve.results.report import NO_REPORT, OWN_COLUMNS
from streamsolve.sources.arrays.contract import distinct_names
from streamsolve.sources.design.anchoring import measured
from streamsolve.sources.design.design import Found, placeholders
from streamsolve.sources.design.indicators import design_of, indicators_of
from streamsolve.sources.files.ledger import is_unreadable
from streamsolve.sources.finding.kept import KeptColumns, files_of, kept_names
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Report
from streamsolve.steppers.robust.suspect import RHS, suspects, usual_range
from streamsolve.steppers.robust.usable import weights_of
from streamsolve.steppers.table import METHODS

_STUCK_RUN = 5
"""So many corrupt rows in a row with one value of b are a sensor that has stopped."""


def check_reportable(source: Source, method: str, keep: Any) -> None:
    """Before the run, so that hours of work do not end at a mistyped name."""
    if not METHODS[method].startswith("linear."):
        raise StreamsolveError(NO_REPORT)
    kept_names(source, keep)


@dataclass(frozen=True)
class Reporter:
    """It takes two passes: the first finds each column's usual range."""

    judging: JudgingPass
    report: Report

    def __call__(self, keep: Any = None) -> Iterator[dict[str, Array]]:
        """In pieces, of which there is at least one."""
        with ExitStack() as stack:
            source = self.judging.source_again(stack)
            names = kept_names(source, keep)
            inputs, usual = _Inputs(source, self.judging.intercept), None
            for block in self.judging.blocks(source):
                corrupt = self.report.judge(block)[1]
                clean = np.flatnonzero((corrupt.mean(axis=1) < 0.5) & (weights_of(block) > 0))
                usual = usual_range(inputs.of(block)[clean], usual)
            if usual is None:
                raise StreamsolveError("The run read no rows, so there are none to report.")
            usual[:, inputs.labelled] = [[np.inf], [-np.inf]]
            if not isinstance(source, StoredSource):
                source = self.judging.source_again(stack)
            kept = stack.enter_context(closing(KeptColumns(source, names)))
            titles = distinct_names([*OWN_COLUMNS, *names])[len(OWN_COLUMNS) :]
            for block in self.judging.blocks(source):
                rows, findings = self._findings(source, block, inputs, usual)
                place = {"row": rows, "file": files_of(source, rows)}
                yield place | dict(zip(titles, kept.at(rows), strict=True)) | findings

    def _findings(
        self, source: Source, block: Block, inputs: "_Inputs", usual: Array
    ) -> tuple[Array, dict[str, Array]]:
        residual, corrupt = self.report.judge(block)
        rows, sides = np.nonzero(corrupt)
        b, r = block.b[rows, sides], residual[rows, sides]
        # With b at 0 the residual is minus the prediction, also where b is missing.
        fitted = -self.report.judge(replace(block, b=np.zeros_like(block.b)))[0]
        levels, is_stuck = np.ones(len(rows)), np.zeros(len(rows), bool)
        with np.errstate(all="ignore"):
            for k in np.unique(sides).tolist():
                own, stuck = rows[sides == k], getattr(judge_of(self.report, k), "stuck", None)
                noise = noise_of(self.report, k)
                levels[sides == k] = noise.levels(fitted[:, k], block.A, block.weights)[own]
                repeats = _in_runs(block.b[:, k], corrupt[:, k]) | (block.b[:, k] == stuck)
                is_stuck[sides == k] = repeats[own]
            reading, weights = (values[rows] for values in inputs.beside(block))
            reading = reading[np.arange(len(rows)), sides]
            # A network's b is solved for less its fixed labels.
            predicted = fitted[rows, sides] + (
                np.nan_to_num(reading - b) if inputs.is_network else 0
            )
            score = r / levels
        A, index = inputs.of(block)[rows], block.index[rows]
        blamed = suspects(A, reading, usual)
        suspect = np.where(blamed == RHS, inputs.sides[sides], inputs.names[blamed])
        suspect[np.isnan(weights) & np.isfinite(reading) & np.isfinite(predicted)] = inputs.weights
        is_missing = ~np.isfinite(b) | ~np.isfinite(A @ np.full(A.shape[1], 1e-300))
        is_lost = is_unreadable(reading) | _within(index, source.provenance.losses.spans())
        is_stuck &= ~is_missing
        suspect[is_stuck], suspect[is_lost] = inputs.sides[sides[is_stuck]], ""
        reason = np.select(
            [is_lost, is_missing, is_stuck], ["unreadable", "missing", "stuck"], "outlier"
        )
        which = {"rhs": sides} if block.b.shape[1] > 1 else {}
        numbers = {"measured": reading, "predicted": predicted, "score": score}
        return index, which | {"reason": reason, "suspect": suspect} | numbers


class _Inputs:
    """A block's values as the user gave them, with one column for a category."""

    def __init__(self, source: Source, intercept: bool) -> None:
        self._source, self._indicators = source, indicators_of(source)
        design, count = design_of(source, intercept), source.shape.rhs_count
        names = source.names or placeholders(source.shape.columns)
        names = (self._indicators.base.names or []) if self._indicators else names
        names = [] if source.shape.implicit else names
        self.labelled = [at for at, n in enumerate(names) if n in design.levels or n in design.ends]
        self.names, self.is_network = np.array([*names, ""], object), bool(design.network)
        b = source.b if isinstance(source, StoredSource) else None
        label = b.label if b and isinstance(source.provenance, Found) else "b"
        each = [label] if count == 1 else [f"{label}_{k}" for k in range(count)]
        self.sides = np.array(design.rhs or (b and b.names) or each, object)
        self.weights = design.weights or "weights"

    def of(self, block: Block) -> Matrix:
        if self._indicators is not None:
            return self._indicators.coded_rows(int(block.index[0]), int(block.index[-1]) + 1)
        return np.empty((len(block), 0)) if self._source.shape.implicit else block.A

    def beside(self, block: Block) -> tuple[Array, Array]:
        """b and the weights. In the block, a missing weight has made b missing instead."""
        source, b, weights = self._source, block.b, np.ones((len(block), 1))
        if isinstance(source, StoredSource) and (source.weights or self.is_network):
            spans, b = [(int(block.index[0]), int(block.index[-1]) + 1)], np.empty_like(b)
            measured(source.b).read_into(spans, b)
            if source.weights:
                source.weights.read_into(spans, weights)
        return b, weights[:, 0]


def _in_runs(b: Array, corrupt: Array) -> Array:
    runs = np.cumsum(np.append(True, b[1:] != b[:-1]))
    return np.asarray(np.bincount(runs, corrupt)[runs] >= _STUCK_RUN)


def _within(rows: Array, spans: Sequence[tuple[int, int]]) -> Array:
    return np.asarray(np.searchsorted(np.ravel(spans), rows, side="right") % 2 == 1)
