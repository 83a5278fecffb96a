"""The checkpoint of `--follow`.

settings        what must be the same for a run to go on
solver          the bytes of a saved `Online`, which has a version of its own
probes          start, stop and checksum of some stretches of the file: of rows, or a log's bytes
seconds, history
outliers_bytes  how much of the list of outliers belongs to the rows so far
log             for CSV and JSON Lines: the chosen names, the next byte and line, the present header
"""

from streamsolve._state import Tree
from streamsolve.saving.container import StoredFormat


def _follow_logs_too(tree: Tree) -> Tree:
    return tree | {"log": None}


FOLLOW_CHECKPOINT = StoredFormat("checkpoint of --follow", (_follow_logs_too,))
