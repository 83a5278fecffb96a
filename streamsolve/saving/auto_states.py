"""`auto`'s part of the checkpoint, from version 1 to 2.

Version 1's stages no longer exist. A file's run starts again from its best x, at the same place in
the cycle of blocks. A stream's rows are gone, so its run also keeps their sample.
"""

import numpy as np

from streamsolve._block import Array
from streamsolve._state import Tree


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
