"""The phase methods' part of a checkpoint, or of a saved `Online`. A finished run keeps its answer.

From version 1 to 2: the papers' methods go on where they were, but begin an audit again. `phase`
has other attempts, so a run that was past its first start goes on from its best z.

From 2 to 3: a run goes on in the same attempt, from the beginning of its start or its steps, or
within its audit. It keeps z, the best earlier attempt, the pilot's rows, how many rows z is an
average of, and the audit's sums.
"""

import numpy as np

from streamsolve._state import Tree
from streamsolve.saving.replayed import each_rhs, unstarted

METHODS = (
    "phase",
    "median-twf",
    "median-rwf",
    "tanh-wfl",
    "tanh-wfq",
    "rtanh-wfl",
    "rtanh-wf",
    "huber-half",
    "single-index",
)
_FIRST_STEPS = -1
_OF_STEPS = {"window", "velocity", "guesses", "method", "batches", "tau"}
"""In version 2, the state of a stage that improves z has one of these."""
_AUDIT_SUMS = (
    "structure",
    "curvature",
    "leftover",
    "rows",
    "usable",
    "fitting",
    "corrupt",
    "squares",
)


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


def from_version_2(saved: Tree, start: Tree, method: str) -> Tree:
    return saved and unstarted(
        start, {"recovery": [_progress(it, method) for it in each_rhs(saved)]}
    )


def _progress(state: Tree, method: str) -> Tree:
    it, leg, pilot = _iterate(state["work"]), state.get("leg") or {}, state.get("pilot")
    has_stepped = it.get("variance", np.inf) < np.inf or it.get("rows_averaged")
    if "round_rows" in leg or (set(leg) == {"round"} and has_stepped):
        stages_done = 2
    else:
        stages_done = int(bool(state["position"] < 0 or _OF_STEPS & set(leg) or leg.get("steps")))
    if "settling_since" in leg and "window" in leg:
        it["rows_averaged"] = leg["rows"] - (leg["settling_since"] or leg["rows"])
    if "average" in leg:
        it["variance"] = leg["variance"]
    if (window := leg.get("window")) and window["seen"] >= len(window["values"]):
        oldest_first = np.roll(window["values"], -window["seen"])
        # This method's window holds the intensities' residuals.
        it["recent"] = oldest_first / (1.3 if method == "median-twf" else 1)
    return {
        "it": it,
        "number": state["work"]["attempt"],
        "stages_done": stages_done,
        "best": state.get("best") and _iterate(state["best"]),
        "pilot": pilot and pilot | {name: pilot[name][: pilot["filled"]] for name in "Ab"},
        "audit": _audit(leg) if "sketches" in leg else None,
        "claim": state.get("claim"),
    }


def _audit(leg: Tree) -> Tree:
    if leg["structure"] is None:
        drawn = {"tables": leg["sample"], "sketches": leg["sketches"], "rows": leg["rows"]}
        return {"rows": leg["round_rows"], "drawn": drawn}
    fit = {name: leg["fit"][name] for name in leg["fit"] if name != "holds_background"}
    seen = {name: leg[name] for name in _AUDIT_SUMS} | {
        "has_complex_rows": leg["has_imaginary_part"]
    }
    return {"rows": leg["round_rows"], "fit": fit, "seen": seen}


def _iterate(work: Tree) -> Tree:
    same = {name: work[name] for name in work if name not in ("attempt", "level", "rival")}
    return same | {"residual": work["level"]}
