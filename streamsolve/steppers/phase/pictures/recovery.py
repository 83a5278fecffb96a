"""The stepper for frames."""

import numpy as np

from streamsolve._block import Block
from streamsolve.steppers.base import Problem
from streamsolve.steppers.phase.pictures.known.runs import recover
from streamsolve.steppers.phase.pictures.refined.stages import refine
from streamsolve.steppers.replay.driver import Driver


class PictureRecovery(Driver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, refine if problem.shape.refined else recover)

    def step(self, block: Block) -> None:
        # A row limit cuts a block into scattered rows, from which no frame can be transformed.
        if block.A.whole:
            with np.errstate(all="ignore"):
                super().step(block)

    @property
    def rows_left(self) -> None:
        """The rest of one pass would say nothing of the rest of the run."""
