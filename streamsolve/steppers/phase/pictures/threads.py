"""Transforming frames on every core."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from streamsolve.steppers.base import Problem

T = TypeVar("T")
R = TypeVar("R")


def in_parallel(problem: Problem, work: Callable[[T], R], items: list[T]) -> list[tuple[T, R]]:
    """Each item with its result. Their order is the items', so the threads change no bit."""
    results: list[Any] = [None] * len(items)

    def do(at: int) -> None:
        with np.errstate(all="ignore"):
            results[at] = work(items[at])

    problem.run_all(do, list(range(len(items))))
    return list(zip(items, results, strict=True))
