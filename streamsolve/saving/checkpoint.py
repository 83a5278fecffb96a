"""The checkpoint of `solve`.

settings     method, method_settings, memory, seed, tol, intercept
limits       max_rows, max_time, checkpoint_every
recipe       the arguments of `open`; None for arrays or a stream
shape        rows, columns, rhs_count, complex_a, complex_b, sparse, precision
plan         slab_rows, slabs_per_block, buffer_bytes, stepper_bytes
fingerprint  probes (start, stop, checksum), modified, stream_checksum
x0, start    the caller's guess, and what the stepper was built with
position     the next block's number
rows_read, seconds, history (points, stride, offered), notes, finished
stepper      the method's state; where it solves each right-hand side apart, a list of them
"""

from streamsolve.saving.container import StoredFormat

CHECKPOINT = StoredFormat("checkpoint")
