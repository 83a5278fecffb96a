"""A bounded sample of rows, held while a start is found, so that it costs no passes."""

from dataclasses import dataclass

import numpy as np

from streamsolve._block import Array, Block, Shape
from streamsolve.steppers.base import Problem


def rows_that_fit(problem: Problem) -> int:
    """In half of the stepper's memory."""
    shape = problem.shape
    return problem.memory // 2 // (shape.columns * shape.a_dtype.itemsize + 24)


@dataclass
class Pilot:
    A: Array
    b: Array
    filled: int = 0

    @classmethod
    def empty(cls, shape: Shape, rows: int) -> "Pilot":
        return cls(np.zeros((rows, shape.columns), shape.a_dtype), np.zeros((rows, 1)))

    @property
    def full(self) -> bool:
        return self.filled == len(self.b)

    def add(self, block: Block, rows: Array) -> int:
        """Copy in as many of `rows` as there is room for, and say how many."""
        rows = rows[: len(self.b) - self.filled]
        room = slice(self.filled, self.filled + len(rows))
        if isinstance(block.A, np.ndarray):
            np.take(block.A, rows, axis=0, out=self.A[room], mode="clip")
        else:
            block.A[rows].toarray(out=self.A[room])
        self.b[room] = block.b[rows]
        self.filled += len(rows)
        return len(rows)

    def as_block(self) -> Block:
        rows = np.arange(self.filled)
        return Block(self.A[: self.filled], self.b[: self.filled], rows, rows)
