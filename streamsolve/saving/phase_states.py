"""The phase methods' part of the checkpoint, from version 1 to 2.

The papers' methods go on where they were, but begin an audit again. `phase` has other attempts and
other legs now, so a run that was past its first start goes on from its best z. A finished run keeps
its answer.
"""

import numpy as np

from streamsolve._state import Tree

METHODS = (
    "phase",
    "median-twf",
    "median-rwf",
    "tanh-wfl",
    "tanh-wfq",
    "rtanh-wfl",
    "huber-half",
    "single-index",
)
_FIRST_STEPS = -1


def from_version_1(tree: Tree) -> Tree:
    migrate = _phase if tree["settings"]["method"] == "phase" else _paper
    saved = tree["stepper"]
    return tree | {"stepper": [*map(migrate, saved)] if isinstance(saved, list) else migrate(saved)}


def _paper(state: Tree) -> Tree:
    leg = state["leg"]
    if leg and "velocity" in leg:
        leg = {name: leg[name] for name in leg if name not in ("step", "last_direction")}
    elif leg and "sketches" in leg:
        leg = {"round_rows": leg["round_rows"]}
    return state | {"leg": leg}


def _phase(state: Tree) -> Tree:
    work, best, leg = state["work"], state["best"], state["leg"]
    is_opening = leg is None or "rounds" in leg
    if state["claim"] or (is_opening and work["attempt"] == 0):
        return state
    if best and (is_opening or not work["level"] < np.fmin(best["level"], np.inf)):
        work = best
    return {"work": work | {"attempt": 0, "finding": None}, "position": _FIRST_STEPS}
