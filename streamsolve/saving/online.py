"""A saved `Online` solver.

columns   count, names, intercept, and the codes and gaps that stand for a missing value
method, method_settings, half_life, seed   its other arguments
rows      how many it was given
silence   the run of missing readings at their end
complex   whether A is, and whether b is
tracker   the method's state
"""

from streamsolve._state import Tree
from streamsolve.saving import phase_states, quantile_states
from streamsolve.saving.container import StoredFormat


def _name_the_columns(tree: Tree) -> Tree:
    columns: Tree = {
        "count": tree.pop("n"),
        "names": None,
        "intercept": False,
        "codes": [],
        "gaps": [],
    }
    if tree["method"] == "auto":
        tree["tracker"]["gauges"]["signal"] = tree["tracker"]["state"].pop("signal")
    return tree | {"columns": columns, "silence": {"rows": 0, "column": 0}}


def _from_version_2(tree: Tree) -> Tree:
    tracker = tree["tracker"]
    if tree["method"] in quantile_states.METHODS:
        tracker["stepper"] = quantile_states.from_version_2(tracker["stepper"], None)
    if tree["method"] in phase_states.METHODS:
        tracker["stepper"] = phase_states.from_version_2(tracker["stepper"], None, tree["method"])
    return tree


ONLINE_SOLVER = StoredFormat("saved online solver", (_name_the_columns, _from_version_2))
