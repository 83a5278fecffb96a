"""`auto`'s part of the checkpoint, from each version to the next.

An earlier version's stages no longer exist. A file's run starts again from its best x, at the same
place in the cycle of blocks. A stream's rows are gone, so its run also keeps their sample and sums.
"""

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree
from streamsolve.saving import quantile_states
from streamsolve.saving.replayed import each_rhs, record, unstarted

_DENSE = "linear.auto.dense."


def from_version_1(tree: Tree) -> Tree:
    saved = tree["stepper"]
    sides = saved if isinstance(saved, list) else [saved]
    if tree["shape"]["rows"] is None and "pilot" not in sides[0]:
        return tree | {"stepper": {"path": "sgd", "x0": tree["start"], "state": saved}}
    found, start = [_best_x(side) for side in sides], tree["start"]
    if all(x is not None and np.isfinite(x).all() for x in found):
        start = np.column_stack([x for x in found if x is not None])
    stepper = None
    if tree["shape"]["rows"] is None:
        stepper = {"path": "stream", "x0": start, "state": _stream_state(sides)}
    return tree | {"start": start, "stepper": stepper}


def _best_x(side: Tree) -> Array | None:
    if "pilot" not in side:
        return np.asarray(
            side["weights"]["x"] + (side["solver"]["solution"] if side["stage"] == "solving" else 0)
        )
    fit, refinement = side["fit"], side["refinement"]
    if refinement is None:
        return None if fit is None else np.asarray(fit["x"])
    return np.asarray(refinement["anchor"] + fit["whitening"]["forward"] @ refinement["offset"])


def _stream_state(sides: list[Tree]) -> Tree:
    """Each right-hand side sampled the same rows, but one that was solved early stopped."""
    longest = max(sides, key=lambda side: side["sampled_rows"])
    pilot = longest["pilot"]
    b = np.full((len(pilot["index"]), len(sides)), np.nan, pilot["b"].dtype)
    for k, own in enumerate(side["pilot"] for side in sides):
        _, ours, theirs = np.intersect1d(pilot["index"], own["index"], return_indices=True)
        b[ours, k] = own["b"][theirs]
    held = {name: pilot[name] for name in ("A", "index", "keys")} | {
        "b": b,
        "weights": np.ones(len(b)),
    }
    is_part = longest["sampled_rows"] > len(b)
    uniform = {
        "capacity": pilot["capacity"],
        "threshold": float(np.nextafter(pilot["keys"].max(), 1)) if is_part else np.inf,
        "parts": [held] if len(b) else [],
    }
    far = {"capacity": longest["far_rows"]["capacity"]}
    return {"draw": {"uniform": uniform, "far": far}, "rows": longest["sampled_rows"]}


def from_version_2(tree: Tree) -> Tree:
    if (saved := tree["stepper"]) is None:
        return tree
    if tree["shape"]["rows"] is not None:
        return tree | {"start": _stored_start(saved, tree["x0"]), "stepper": None}
    if saved["path"] == "sgd":
        stepper = quantile_states.from_version_2(saved["state"], saved["x0"])
    else:
        stepper = _stream(saved["state"], saved["x0"], tree["shape"]["precision"])
    return tree | {"stepper": stepper | {"kept": stepper["kept"] | {"path": saved["path"]}}}


def _stored_start(saved: Tree, x0: Array | None) -> Array | None:
    """A penalised x is no start: version 2 chose a ridge for many a system that needs none."""
    if saved["path"] in ("sampled", "broad"):
        return _x_of(saved["state"].get("sides"), saved["x0"])
    states = each_rhs(saved["state"])
    if saved["path"] == "ridge" or any(state["path"] == "ridge" for state in states):
        return x0
    return _x_of([state["state"]["rule"] for state in states], saved["x0"])


def _x_of(sides: list[Tree] | None, otherwise: Array | None) -> Array | None:
    x = np.column_stack([side["x"] for side in sides]) if sides else None
    return x if x is not None and np.isfinite(x).all() else otherwise


def _stream(saved: Tree, start: Array | None, precision: float) -> Tree:
    sides = saved.get("sides")
    summary = record(
        _DENSE + "state:Summary",
        rows=saved["rows"],
        sample=_draw(saved["draw"]),
        state=_state(saved, precision) if sides else None,
        batch=_batch(saved["leg"]) if saved.get("leg") else None,
        batch_rows=saved.get("leg_rows", 0),
    )
    return unstarted(_x_of(sides, start), {"summary": summary})


def _draw(draw: Tree) -> Tree:
    def reservoir(saved: Tree) -> Tree:
        parts = [record(_DENSE + "reservoir:Held", **part) for part in saved.get("parts", [])]
        return record(_DENSE + "reservoir:Reservoir", **saved | {"parts": parts})

    return record(_DENSE + "reservoir:Draw", **{name: reservoir(it) for name, it in draw.items()})


def _batch(leg: Tree) -> Tree:
    sums = {name: leg[name] for name in ("sums", "gradient", "votes")}
    return record(_DENSE + "weighing:Weighed", **sums, stretches={}, draw=_draw(leg["draw"]))


def _state(saved: Tree, precision: float) -> Tree:
    # Version 2 added to the stretches with every block, so they already hold the open mini-batch.
    rows = saved["run_rows"] - (saved["leg_rows"] if saved["runs"] is not None else 0)
    return record(
        _DENSE + "state:State",
        iterates=[_iterate(k, side, precision) for k, side in enumerate(saved["sides"])],
        sketch=saved["sketch"],
        has_zeros=saved["has_zeros"],
        stretches=saved["runs"],
        stretch_rows=max(rows, 0),
    )


def _iterate(column: int, side: Tree, precision: float) -> Tree:
    fit, claim = dict(side["fit"]), side["claim"]
    noise = fit.pop("noise")
    splits = tuple(record("robust.model:Split", **split) for split in noise["splits"])
    noise |= {"growth": tuple(noise["growth"]), "splits": splits}
    fit["noise"] = record("robust.model:Noise", **noise)
    fit["evidence"] = record("robust.verdict:Evidence", **fit.pop("diagnosis"))
    fit["information"] = fit.pop("mass")
    if claim is not None:
        outcome = record("base:Outcome", claim["outcome"])
        claim = record("base:Claim", outcome=outcome, message=claim["message"])
    same = "x", "anchor", "prior", "gradient", "offsets", "sums", "votes", "reach", "rows"
    return record(
        _DENSE + "iterate:Iterate",
        **{name: side[name] for name in same},
        column=column,
        fit=record("linear.auto.fit:Fit", **fit, precision=precision),
        information=side["mass"],
        claim=claim,
    )
