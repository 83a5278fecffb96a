"""One claim and one report, from those of several right-hand sides."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import listing
from streamsolve.steppers.base import Claim, Judge, Outcome, Report

_NAMED = 12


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


@dataclass
class _Remark:
    text: str
    holders: list[int] = field(default_factory=list)
    """The first few right-hand sides that it is about."""
    count: int = 0
    varies: bool = False


@dataclass
class Remarks:
    """Each kind of remark once, however many right-hand sides it is about."""

    in_full: bool = False
    """Otherwise, texts that end with the same advice are of one kind."""
    by_kind: dict[str, _Remark] = field(default_factory=dict)

    def add(self, k: int, texts: list[str]) -> None:
        for text in texts:
            kind = text if self.in_full else _kind_of(text)
            if (remark := self.by_kind.get(kind)) is None:
                remark = self.by_kind[kind] = _Remark(text)
            remark.count, remark.varies = remark.count + 1, remark.varies or text != remark.text
            remark.holders += [k] * (remark.count <= _NAMED)

    def texts(self, rhs_count: int) -> list[str]:
        """They name their right-hand sides, unless they hold for all."""

        def told(it: _Remark) -> str:
            more = f" and {it.count - _NAMED:,} more" * (it.count > _NAMED)
            example = f" (here {it.holders[0]}'s)" * it.varies
            return f"Right-hand side {listing(it.holders)}{more}{example}: {it.text}"

        return [it.text if it.count == rhs_count else told(it) for it in self.by_kind.values()]


@lru_cache(maxsize=256)
def _kind_of(text: str) -> str:
    return re.sub(r"[0-9.,]", "", text.rpartition(". ")[2])


def _merged_warnings(warnings: list[list[str]]) -> list[str]:
    remarks = Remarks(in_full=len(warnings) <= _NAMED)
    for k, own in enumerate(warnings):
        remarks.add(k, own)
    return remarks.texts(len(warnings))


def joined_reports(reports: list[Report]) -> Report:
    """From one for each right-hand side."""
    errors = [report.stderr for report in reports if report.stderr is not None]
    return Report(
        _Judges([report.judge for report in reports]),
        [report.scale[0] for report in reports],
        [report.outlier_fraction[0] for report in reports],
        np.hstack(errors) if len(errors) == len(reports) else None,
        _merged_warnings([report.warnings for report in reports]),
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
