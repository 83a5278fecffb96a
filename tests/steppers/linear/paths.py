"""Sending a small system down each of `auto`'s paths."""

from unittest.mock import patch

import numpy as np
from scipy import sparse

import streamsolve as ss
from streamsolve.steppers.linear.auto import choice
from tests.helpers import in_blocks

PATHS = ["held", "stored", "broad", "stream", "sparse"]


def taking(path):
    return patch.object(choice, "_GRAM_COLUMNS", 1 if path == "broad" else choice._GRAM_COLUMNS)


def solve_by(path, A, b, **options):
    A = sparse.csr_array(np.asarray(A)) if path == "sparse" else A
    rows = [lambda: in_blocks(np.asarray(A), b)] if path == "stream" else [A, b]
    with taking(path):
        return ss.solve(
            *rows, memory="64MB" if path in ("held", "broad", "sparse") else "400kB", **options
        )
