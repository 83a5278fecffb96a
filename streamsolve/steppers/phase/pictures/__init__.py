"""Pictures from frames, whose rows are applied by FFT.

The picture is too large to copy, so it is `kept`, and changed in place: by a sweep's step, and by
the work that ends a pass. That work is never replayed, because every pass stands last in an
iteration of `Run.loop` or in a `Run.call`, which drop it from the log before the next request.
"""
