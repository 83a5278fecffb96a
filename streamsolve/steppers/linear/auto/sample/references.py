"""Categories whose first level, from which the others are measured, has no rows that agree.

Every coefficient of such a category would be undetermined. So its commonest level becomes the
reference: x moves until that level's coefficient is 0, which changes no other level's predictions.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.base import Problem


@dataclass(frozen=True)
class References:
    moves: Array
    """(n, categories): changes of x that only the rows of a first level feel."""
    columns: Array
    """Each category's new reference."""

    @classmethod
    def needed(cls, first_levels: Array, A: Array, accepted: Array) -> "References | None":
        """Where no row of a first level is accepted, or only one of several."""
        effects = (A @ first_levels).real
        rows, fitting = (effects != 0).sum(axis=0), (effects[accepted] != 0).sum(axis=0)
        is_category = ((effects == 0) | (effects == -1)).all(axis=0)
        moves = first_levels[:, is_category & (fitting <= 1) & (fitting != np.maximum(rows, 1))]
        counts = (A[accepted] != 0).sum(axis=0) if moves.size else 0
        return cls(moves, (moves.T * counts).argmax(axis=1)) if moves.size else None

    def applied_to(self, x: Array) -> Array:
        """Also to each column of a matrix of changes of x."""
        return np.asarray(x - self.moves @ x[self.columns])


def first_levels(problem: Problem) -> Array:
    """`References.moves` for every category that has its first level left out."""
    names, ones, moves = problem.names if problem.has_labels else None, None, []
    categories = [name.partition("=")[0] if "=" in name else None for name in names or ()]
    if names and names[0] == "intercept":
        ones = np.arange(len(names)) == 0
    for category, _ in groupby(filter(None, categories)):
        levels = np.array([it == category for it in categories])
        if ones is None:
            ones = levels
        else:
            moves.append(1.0 * levels - ones)
    return np.reshape(moves, (len(moves), problem.shape.columns)).T
