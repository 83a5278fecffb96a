"""The state of `quantile-rk`, `quantile-sgd` and `rk`, from version 2 to 3.

A run goes on with its x and its window, and a finished one stays so. A stream's confirmation keeps
its sums; that of stored rows begins again.
"""

from streamsolve._state import Tree
from streamsolve.saving.replayed import each_rhs, unstarted

METHODS = ("quantile-rk", "quantile-sgd", "rk")


def from_version_2(saved: Tree, start: Tree, is_stream: bool = True) -> Tree:
    if saved is None:
        return None
    return unstarted(start, {"row action": [_progress(it, is_stream) for it in each_rhs(saved)]})


def _progress(state: Tree, is_stream: bool) -> Tree:
    finding = state["finding"]
    return {
        "it": {name: state[name] for name in ("x", "window", "row_norm")},
        "failures": state["failed_confirmations"],
        "sums": _sums(state["confirmation"]) if is_stream and state["confirmation"] else None,
        "finding": finding if finding and finding["outcome"] else None,
        "claim": state["claim"],
    }


def _sums(confirmation: Tree) -> Tree:
    sums = confirmation["sums"]
    votes = {name: sums[name] for name in ("rows", "corrupt", "fitting", "others")}
    votes |= {"touching": sums["votes"], "fitting_touching": sums["fitting_votes"]}
    if confirmation["probe"] is not None:
        return {"votes": votes, "vector": confirmation["probe"]}
    grams = {"fitting": sums["fitting_gram"], "others": sums["other_gram"]}
    return {"votes": votes, **grams, "is_last_round": confirmation["fitting_root"] is not None}
