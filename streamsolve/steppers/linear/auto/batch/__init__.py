"""Many right-hand sides on an A that fits in memory, a stretch of them at a time."""
