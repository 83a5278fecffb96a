"""How many cores a run may use."""

import os


def cores() -> int:
    """`OMP_NUM_THREADS` caps them, as clusters and batch systems expect."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(found or 1, int(allowed)) if allowed.isdecimal() else found or 1)
