"""The state of `quantile-rk`, `quantile-sgd` and `rk`, from version 2 to 3.

A run goes on with its x and its window, and begins a confirmation again. A finished one stays so.
"""

from streamsolve._state import Tree
from streamsolve.saving.replayed import each_rhs, unstarted

METHODS = ("quantile-rk", "quantile-sgd", "rk")


def from_version_2(saved: Tree, start: Tree) -> Tree:
    return saved and unstarted(start, {"row action": [*map(_progress, each_rhs(saved))]})


def _progress(state: Tree) -> Tree:
    finding = state["finding"]
    return {
        "iterate": {name: state[name] for name in ("x", "window", "row_norm")},
        "finding": finding if finding and finding["outcome"] else None,
        "claim": state["claim"],
    }
