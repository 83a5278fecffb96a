"""What a picture's report says, whether its lighting is known or refined."""

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Problem, Report

NO_LIGHT = "The frames hold no light: their readings are 0, negative or missing."


def first_picture(problem: Problem) -> Array:
    return problem.first_x().astype(complex, copy=False)


def unstarted_report() -> Report:
    return Report(_unfinite_rows, [np.nan], [np.nan])


def _unfinite_rows(block: Block) -> tuple[Array, Array]:
    return block.b.copy(), ~np.isfinite(block.b)


def with_unlit(report: Report, unlit: Array) -> Report:
    if unlit.any():
        report.unknown = unlit.reshape(-1, 1)
        report.warnings.append(f"No frame lights {unlit.sum():,} pixels, so they are NaN.")
    return report


def shifted_message(is_centered: bool) -> str:
    if is_centered:
        return (
            "The frames seem to have their zero frequency in a corner, not in the middle. "
            "Set centered to false."
        )
    return (
        "The frames look centred, with their zero frequency in the middle. Set centered=True, "
        "or in a file the attribute centered."
    )
