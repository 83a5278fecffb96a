"""The checkpoint of `solve`.

settings     method, method_settings, memory, seed, tol, intercept
limits       max_rows, max_time, checkpoint_every
recipe       the arguments of `open`; None for arrays or a stream
shape        rows, columns, rhs_count, complex_a, complex_b, sparse, precision
plan         slab_rows, slabs_per_block, buffer_bytes, stepper_bytes, stretch
fingerprint  probes (start, stop, checksum), modified, stream_checksum
x0, start    the caller's guess, and what the stepper was built with
position     the next block's number
rows_read, seconds, history (points, stride, offered), notes, finished
stepper      x (the best so far), start, kept (by name) and log, as `steppers.replay` saves them
has_labels, losses, added (spans, plan), reason

Version 3 has the last line's fields, this `stepper`, `stretch`, and the files' records in
`fingerprint`.
Version 2 has weighted, implicit and picture in `shape`, and new states for `auto` and `phase`.
"""

from streamsolve._state import Tree
from streamsolve.saving import auto_states, phase_states, picture_states, quantile_states
from streamsolve.saving.container import StoredFormat


def _from_version_1(tree: Tree) -> Tree:
    method = tree["settings"]["method"]
    if method in phase_states.METHODS:
        return phase_states.from_version_1(tree)
    return auto_states.from_version_1(tree) if method == "auto" else tree


def _from_version_2(tree: Tree) -> Tree:
    method = tree["settings"]["method"]
    if tree["shape"].get("picture") is not None:
        return picture_states.from_version_2(tree)
    if method in phase_states.METHODS:
        saved = phase_states.from_version_2(tree["stepper"], tree["start"], method)
        return tree | {"stepper": saved}
    if method == "auto":
        return auto_states.from_version_2(tree)
    is_stream = tree["shape"]["rows"] is None
    saved = quantile_states.from_version_2(tree["stepper"], tree["start"], is_stream)
    return tree | {"stepper": saved}


CHECKPOINT = StoredFormat("checkpoint", (_from_version_1, _from_version_2))
