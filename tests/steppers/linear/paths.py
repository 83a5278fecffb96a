"""Sending a small system down each of `auto`'s dense paths."""

from unittest.mock import patch

import numpy as np

import streamsolve as ss
from streamsolve.steppers.linear.auto import choice
from tests.helpers import in_blocks

PATHS = ["held", "stored", "broad", "stream"]


def taking(path):
    return patch.object(choice, "_GRAM_COLUMNS", 1 if path == "broad" else choice._GRAM_COLUMNS)


def solve_by(path, A, b, **options):
    rows = [lambda: in_blocks(np.asarray(A), b)] if path == "stream" else [A, b]
    with taking(path):
        return ss.solve(*rows, memory="64MB" if path in ("held", "broad") else "400kB", **options)
