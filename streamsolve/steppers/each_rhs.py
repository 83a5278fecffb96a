"""One claim and one report, from those of several right-hand sides."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import listing
from streamsolve.steppers.base import (
    Claim,
    Judge,
    Outcome,
    Report,
)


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
