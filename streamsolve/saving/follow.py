"""The checkpoint of `--follow`.

settings        what must be the same for a run to go on
solver          the bytes of a saved `Online`, which has a version of its own
probes          start, stop and checksum of some stretches of the file
seconds, history
outliers_bytes  how much of the list of outliers belongs to the rows so far
"""

from streamsolve.saving.container import StoredFormat

FOLLOW_CHECKPOINT = StoredFormat("checkpoint of --follow")
